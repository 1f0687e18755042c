"""Estimating the errors of the mesh, the steps and the coupling, and choosing settings that keep them small."""
