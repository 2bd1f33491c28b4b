"""Rows and columns from text, workbooks and data frames, read as a long table, a wide table or a matrix.

These modules import Arrow, so they are themselves imported on use.
"""
