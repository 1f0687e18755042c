"""The linear solvers, which factor an operator and solve with any right side."""
