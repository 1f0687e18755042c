"""The stepper that takes a batch through time, and the correctors that complete each of its solves."""
