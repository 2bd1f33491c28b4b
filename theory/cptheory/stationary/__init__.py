"""Stationary acceleration: the schemes, their companion matrices and their best coefficients."""
