"""What is recorded of a batch while it runs: outputs, errors, histories and snapshots."""
