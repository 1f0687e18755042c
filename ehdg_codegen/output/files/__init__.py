"""Results as JSON, CSV, VTU and xarray, and the generated C as files."""
