"""Accelerators: methods that take any base map and combine its iterates."""
