"""From a user's tensor and settings to a fitted model: one run, many starts, or a race."""
