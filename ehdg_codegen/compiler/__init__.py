"""This package turns exact tables and expressions into loaded C: it prints, renders, builds, caches and loads."""
