"""Infinite windows: GMRES, the field of values, and the bound that links them."""
