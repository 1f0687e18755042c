"""Where a mesh makes the errors of the outputs, found by the adjoint of each."""
