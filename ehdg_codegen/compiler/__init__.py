"""From exact tables and expressions to loaded C: print, render, build, cache, load."""
