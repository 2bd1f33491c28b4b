"""The closed-form results of De Sterck and He, each behind a check of its hypotheses."""
