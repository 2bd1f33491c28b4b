"""Readers of binary formats. Each lists the arrays in a file, and reads one only when asked."""
