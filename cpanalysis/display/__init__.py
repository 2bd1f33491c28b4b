"""A result's fields as text, or as an HTML fragment."""
