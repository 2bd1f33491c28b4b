"""The public analyses of a tensor, a map or a spectrum, and what is said about them."""
