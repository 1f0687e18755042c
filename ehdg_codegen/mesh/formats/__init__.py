"""This package reads mesh files: each format's reader gives a `Contents`, and `assemble` makes a `Mesh` of it."""

from .choice import read_mesh

__all__ = ["read_mesh"]
