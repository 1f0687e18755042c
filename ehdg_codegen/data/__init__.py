"""A problem's formulas, rewritten as the data that the solver integrates or samples."""
