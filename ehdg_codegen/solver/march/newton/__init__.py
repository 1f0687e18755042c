"""Newton's method, the corrector for species and for data that depend on u."""
