"""Turning the text of formulas into SymPy expressions."""
