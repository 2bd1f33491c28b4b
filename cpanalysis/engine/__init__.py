"""From a local iteration to its spectrum, law, rates, forecasts, measured runs and advice."""
