"""The tables that say what a run is asked for: its method, its output and its quantities."""
