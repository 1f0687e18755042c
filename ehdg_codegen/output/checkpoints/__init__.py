"""Saving a run part way, and going on with it."""
