"""What every reader of input shares: limits, text files, tables of keys, and tables of numbers."""
