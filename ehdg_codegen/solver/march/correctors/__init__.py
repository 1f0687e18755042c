"""The correctors for linear equations, which deal with a matrix that is not quite the member's own."""
