"""The least-squares view of a tensor, complete or with missing entries."""
