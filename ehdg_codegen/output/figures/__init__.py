"""The Matplotlib figures of runs and studies."""
