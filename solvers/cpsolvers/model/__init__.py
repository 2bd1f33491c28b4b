"""The least-squares problem: unknowns, their indeterminacies, derivatives and starting points."""
