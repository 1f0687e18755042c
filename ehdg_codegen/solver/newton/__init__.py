"""Newton's method, for species and for data that depend on u."""
