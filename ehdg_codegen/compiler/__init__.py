"""Turning exact tables and expressions into loaded C: printing, rendering, building, caching and loading."""
