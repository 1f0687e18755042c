"""Mathematics in SymPy: bases, exact reference integrals, manufactured data and the splitting of coefficients."""
