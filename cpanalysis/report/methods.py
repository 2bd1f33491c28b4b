"""The name of a method in words, to stand wherever its key does."""

import re

from cpsolvers.engine import SWEEPS, family_of

# By the part of a key that comes before its base map. A number in it is the window: the earlier steps that are kept.
_ACCELERATORS = {
    r"aainf": "Anderson, unlimited window",
    r"aa(\d+)": "Anderson, window {}",
    r"saa(\d+)": "stationary Anderson, window {}",
    r"ngmresinf": "NGMRES, unlimited window",
    r"ngmres(\d+)": "NGMRES, window {}",
    r"sngmres(\d+)": "stationary NGMRES, window {}",
    r"sngmresr(\d+)": "reduced stationary NGMRES, window {}",
    r"nesterov": "Nesterov's extrapolation",
    r"squarem": "squared extrapolation",
    r"sor": "over-relaxation",
    r"her": "block extrapolation with restarts",
    r"sher": "fixed block extrapolation",
}
_OTHERS = {
    "plain": "the plain iteration",
    "auto": "the default: ALS, then Newton",
    "als": "alternating least squares",
    "emals": "ALS that fills in missing entries",
    "hals": "hierarchical ALS",
    "mu": "multiplicative updates",
    "sd": "steepest descent",
    "gn-cg-const": "damped Gauss-Newton",
}


def in_words(key: str, base: str = "als") -> str:
    """What a method is. An accelerator's base map is named only if it is not `base`."""
    head, _, rest = key.partition("-")
    for pattern, words in _ACCELERATORS.items():
        if match := re.fullmatch(pattern, head):
            own_base = rest.partition("-")[0]
            return words.format(*match.groups()) + (f", on {in_words(own_base)}" if own_base not in ("", base) else "")
    return _OTHERS.get(key) or (found[0].summary if (found := family_of(key)) else key)


def is_accelerated(key: str, base: str) -> bool:
    """Whether a method is built on this base map. Every method for a user's own map is."""
    return base not in SWEEPS or key.endswith(f"-{base}")


def subject(base: str) -> str:
    """A base map at the start of a sentence."""
    return SWEEPS[base].title if base in SWEEPS else "The iteration"


def step_word(base: str) -> str:
    """What the steps of a base map are called."""
    return "sweeps" if base in SWEEPS else "steps"
