"""The three families of stationary acceleration, and the recurrence that each defines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cptheory.arguments import as_count, as_finite

_LABELS = {"saa": "sAA", "sngmres": "sNGMRES", "sngmresr": "sNGMRES-R"}


@dataclass(frozen=True)
class Scheme:
    """A stationary accelerator with window m (De Sterck and He, (1.10), (1.11) and (4.1)).

    ==========  ==============================================================
    "saa"       x+ = q(x_k) + sum over i = 1..m of beta_i (q(x_k) - q(x_{k-i}))
    "sngmres"   x+ = q(x_k) + sum over i = 0..m of beta_i (q(x_k) - x_{k-i})
    "sngmresr"  x+ = q(x_k) + sum over i = 1..m of beta_i (q(x_k) - x_{k-i})
    ==========  ==============================================================

    Attributes:
        family: "saa" for stationary Anderson acceleration, "sngmres" for stationary NGMRES, or "sngmresr" for its
            reduced form.
        m: The window, which is the number of earlier iterates that a step uses.

    Example:
        >>> cptheory.Scheme.parse("saa2").label
        'sAA(2)'

    References:
        De Sterck and He, arXiv:2007.01996.
    """

    family: str
    m: int

    def __post_init__(self) -> None:
        if self.family not in _LABELS:
            raise ValueError(f"unknown family {self.family!r}; choose from {', '.join(_LABELS)}")
        as_count(self.m, f"the window of {_LABELS[self.family]}", 0 if self.family == "sngmres" else 1)

    @classmethod
    def parse(cls, name: "str | Scheme") -> "Scheme":
        """Make a scheme from its name.

        Args:
            name: A name such as "saa1", "sngmres0" or "sngmresr2". A scheme is returned as it is.

        Returns:
            The scheme.
        """
        if isinstance(name, Scheme):
            return name
        match = re.fullmatch(rf"({'|'.join(_LABELS)})([0-9]+)", str(name))
        if match is None:
            raise ValueError(f"unknown scheme {name!r}; names look like saa1, sngmres0 or sngmresr2")
        return cls(match[1], int(match[2]))

    @property
    def name(self) -> str:
        """The name that `parse` reads, such as "saa1"."""
        return f"{self.family}{self.m}"

    @property
    def label(self) -> str:
        """The name in print, such as "sAA(1)"."""
        return f"{_LABELS[self.family]}({self.m})"

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.m + (self.family == "sngmres")

    def weights(self, beta: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Write a step as a weighted sum. This is the one definition of the schemes.

        Args:
            beta: The coefficients, which may be floats, decimals, arrays or symbols.

        Returns:
            The pairs (u_i, v_i) for i from 0 to m, such that x_{k+1} is the sum of u_i q(x_{k-i}) + v_i x_{k-i}.
        """
        total = 1 + sum(beta)
        if self.family == "saa":
            return [(total, 0), *((-b, 0) for b in beta)]
        first, *rest = beta if self.family == "sngmres" else (0, *beta)
        return [(total, -first), *((0, -b) for b in rest)]

    def polynomial(self, beta: Sequence[Any], mu: Any) -> list[Any]:
        """Find the polynomial whose roots are the eigenvalues that `mu` gives the companion matrix.

        Args:
            beta: The coefficients of the scheme.
            mu: An eigenvalue of the Jacobian q'.

        Returns:
            Its coefficients, with the highest power first.
        """
        return [1, *(-(u * mu + v) for u, v in self.weights(beta))]


def as_beta(beta: ArrayLike, scheme: Scheme) -> tuple[float, ...]:
    """The right number of finite coefficients for a scheme."""
    values = np.atleast_1d(as_finite(beta, "beta"))
    if values.shape != (scheme.size,):
        raise ValueError(f"beta must have length {scheme.size} for {scheme.label}, not shape {values.shape}")
    return tuple(values.tolist())
