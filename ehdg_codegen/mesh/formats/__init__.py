"""Mesh files. Each format's reader gives a `Contents`, and `assemble` makes a checked `Mesh` of it."""

from .choice import read_mesh

__all__ = ["read_mesh"]
