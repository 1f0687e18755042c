"""Input: formulas, meshes, members and the problem file, checked and handed on as an immutable Problem."""
