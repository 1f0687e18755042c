"""Outputs, the balance and moments."""
