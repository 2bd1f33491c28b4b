"""From a local iteration to rates, bounds, forecasts, measured runs and advice, for tensors and maps alike."""
