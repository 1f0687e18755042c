"""A mesh with its numbering and geometry, which knows nothing of members, time or formulas."""
