"""The tables of the problem file, one to a module, checked and handed on as an immutable Definition."""
