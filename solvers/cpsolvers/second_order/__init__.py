"""Methods that minimize a quadratic model of f at each step."""
