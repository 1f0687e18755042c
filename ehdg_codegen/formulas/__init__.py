"""From text to SymPy expressions."""
