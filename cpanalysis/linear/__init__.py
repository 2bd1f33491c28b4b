"""Linear algebra at a fixed point: H, M and q' as operators, and their eigenvalues, dense or matrix-free."""
