"""The adjoint of each output, and from it each cell's share of that output's error."""
