"""Base maps q, and the block methods that extrapolate within a sweep."""
