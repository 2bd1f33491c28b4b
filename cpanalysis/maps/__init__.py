"""From a user's map, Jacobian or spectrum to its fixed point and its local iteration."""
