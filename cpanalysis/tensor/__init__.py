"""A tensor: posing its problem, fitting it, searching for x*, linearizing there, and diagnosing the fit."""
