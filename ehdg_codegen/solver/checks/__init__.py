"""Warnings and errors about a result that may be wrong."""
