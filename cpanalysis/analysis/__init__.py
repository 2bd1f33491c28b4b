"""From a fixed point to rates, bounds, measured runs and advice: for a spectrum, a map or a tensor."""
