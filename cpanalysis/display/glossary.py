"""What the names of methods mean."""

import re
from collections.abc import Iterable

_MEANINGS = (
    (r"plain", "the iteration as it is"),
    (r"als", "alternating least squares, which solves for one mode at a time"),
    (r"saa(\d+)(-als)?", "Anderson acceleration with fixed weights, on 1, 2, ... earlier steps"),
    (r"sngmresr?(\d+)(-als)?", "nonlinear GMRES with fixed weights; the r form leaves out the current iterate"),
    (r"sor-als", "over-relaxation: each block moves omega times as far"),
    (r"sher-als", "extrapolation of each block by a fixed beta"),
    (r"hals", "hierarchical ALS, which updates one component at a time"),
    (r"gn-cg-const", "Gauss-Newton with constant damping"),
    (r"(.*-)?sd(-short)?", "steepest descent with step length alpha, alone or accelerated"),
    (
        r"aa(\d+|inf)(-als)?",
        "Anderson acceleration, which fits its weights at each step, over a window of earlier steps",
    ),
    (r"ngmres(\d+|inf)(-als)?", "nonlinear GMRES, which does the same to make the gradient small"),
    (r"nesterov(-als)?", "Nesterov's momentum, with restarts"),
    (r"squarem(-als)?", "squared extrapolation from two steps"),
    (r"auto", "the default: ALS, then damped Newton steps"),
)


def glossary(methods: Iterable[str]) -> list[str]:
    """A line for each family among these methods."""
    methods = list(methods)
    families = [([name for name in methods if re.fullmatch(pattern, name)], text) for pattern, text in _MEANINGS]
    return [f"{', '.join(names)}: {text}." for names, text in families if names]
