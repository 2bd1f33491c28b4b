"""A result's fields in words and tables, for the terminal and for its page."""
