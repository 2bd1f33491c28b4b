"""The analysis of a tensor: finding x*, the rates of its methods, and the diagnosis."""
