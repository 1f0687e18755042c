"""The mathematics: the equation, the time schemes, bases, exact integrals, and the splitting of coefficients."""
