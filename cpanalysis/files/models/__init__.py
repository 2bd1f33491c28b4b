"""Model files: our own, and those that users and other tools write."""
