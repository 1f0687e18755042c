"""What every reader of input shares: limits, text files, keys, tables of numbers and dates."""
