"""This package holds the mathematics: the equation, time schemes, bases, exact integrals, and splitting."""
