"""This package holds meshes of simplices: their topology, checks, refinement, point location and file formats."""
