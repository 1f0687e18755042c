"""Meshes of simplices: topology, refinement, locating points, and the file formats."""
