"""Sharing a matrix: groups, the lag and its error, and iteration."""
