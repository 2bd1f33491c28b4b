"""A scheme's convergence factor as a function of one eigenvalue of q', for fixed coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cptheory.stationary.modes import Modes
from cptheory.stationary.polynomials import roots
from cptheory.stationary.schemes import Scheme

_RIM = np.exp(2j * np.pi * np.arange(8) / 8) / np.cos(np.pi / 8)  # an octagon around the unit disc


@dataclass(frozen=True)
class Factor:
    """mu -> the largest modulus among the eigenvalues that mu gives the companion matrix. By default, |mu|.

    With `neutral`, it is never below the factor of a neutral direction.
    """

    scheme: Scheme = Scheme("sngmres", 0)  # noqa: RUF009
    beta: tuple[float, ...] = (0.0,)
    neutral: bool = False

    def __call__(self, mu: NDArray) -> NDArray:
        return np.abs(self.roots(mu)).max(axis=-1, initial=self._least)

    def roots(self, mu: NDArray) -> NDArray:
        """The m + 1 eigenvalues that each mu gives, along a new last axis."""
        coefficients = np.broadcast_arrays(*self.scheme.polynomial(self.beta, np.asarray(mu, complex)))
        return roots(np.stack(coefficients, axis=-1))

    def eigenvalue(self, root: NDArray) -> NDArray:
        """The mu that has this root. So the circle |root| = r maps to the edge of the set where the factor is r."""
        u, v = np.array(self.scheme.weights(self.beta), float).T
        return np.polyval(np.append(1, -v), root) / np.polyval(u, root)

    def over_discs(self, centres: NDArray, radii: NDArray) -> tuple[NDArray, NDArray]:
        """The least and the largest factor in each disc. At a root of multiplicity k they part as radius^(1/k).

        The factor is subharmonic, so it peaks on the rim. It may dip inside, but no further than it rises.
        """
        middle, rim = self(centres), self(centres[:, None] + radii[:, None] * _RIM)
        return middle - np.abs(rim - middle[:, None]).max(axis=1), np.maximum(middle, rim.max(axis=1))

    @cached_property
    def _least(self) -> float:
        return Modes(self.scheme, np.empty(0, complex), True).radius(self.beta) if self.neutral else 0.0
