"""A user's own map: the layout of its state, the sizes of its unknowns, and the noise in its values."""
