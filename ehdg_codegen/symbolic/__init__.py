"""The mathematics in SymPy: the equation, time schemes, bases, exact integrals, and splitting."""
