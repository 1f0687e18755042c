"""Ways to solve for the trace û."""
