"""What every reader shares: options, errors, conversion to floats, and the types of the results."""
