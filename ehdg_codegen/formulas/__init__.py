"""This package turns the text of formulas into SymPy expressions."""
