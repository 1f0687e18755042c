"""Finding a problem file, reading its tables, and overriding them."""
