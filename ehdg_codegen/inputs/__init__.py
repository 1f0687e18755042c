"""This package holds what every reader of input shares: limits, text files, keys, tables of numbers and dates."""
