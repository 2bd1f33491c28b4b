"""From a stationary point of a tensor's problem to its kind, its operators and its local iterations."""
