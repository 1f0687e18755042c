"""JSON, CSV, VTU and C files."""
