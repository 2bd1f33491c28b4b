"""The leading eigenvalue of a descent sweep, by shift-and-invert, however many others crowd beside it near 1.

The resolvent (I + c (I - q'))^-1 has the eigenvalue theta = 1 / (1 + c (1 - mu)) for each eigenvalue mu of q'. With c
near 1 / (1 - rho) the crowd is spread over (0, 1/2], and a few dozen steps of Arnoldi's process resolve its head.

That finds the eigenvalues nearest to 1, which need not be the largest. But those of a descent sweep all lie in a wedge
|1 - mu| <= K (1 - |mu|^2), so a larger one would have to be near 1 as well. The tip of that wedge is a small region,
which the polynomial of `KrylovSchur` can rule out.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra.enclosure import EPS, Enclosure
from cpanalysis.engine.spectra.krylov_schur import KrylovSchur, edge
from cpanalysis.engine.spectra.operator import Operator
from cptheory import ConvergenceError
from cptheory.stationary.factor import Factor

# So many steps show whether c is large enough, and so many values of it are tried. Each can be 1000 times the last.
_TRIAL_STEPS = 6
_MOST_SHIFTS = 4
_LARGEST_GROWTH = 1e3
# With a leading theta above this, the crowd is not spread out yet.
_CROWDED = 0.85
# The process grows by so many steps at a time, and has at most so many.
_STEPS = 5
_MOST_STEPS = 150
# It ends once an eigenvalue that it has missed could exceed rho by no more than this share of 1 - rho.
_SETTLED = 1e-5
# A Ritz value with a larger residual is not taken for an eigenvalue.
_CONVERGED = 1e-6
# The edge of the wedge's tip is tested at so many points on its arc, and as many on its side.
_EDGE_POINTS = 129


class Descent(ABC):
    """What a sweep that lowers an objective offers besides products with its Jacobian."""

    @property
    @abstractmethod
    def wedge(self) -> float:
        """K, for which every eigenvalue has |1 - mu| <= K (1 - |mu|^2). It is infinite if none is known."""

    @property
    @abstractmethod
    def resolvent_error(self) -> float:
        """A bound on what the error of the Hessian does to a resolvent, which holds however large c is."""

    @abstractmethod
    def resolvent(self, c: float) -> Operator:
        """(I + c (I - q'))^-1."""


class NearOne(NamedTuple):
    enclosure: Enclosure
    """The eigenvalues that were found."""
    vector: NDArray
    """The eigenvector of the largest."""
    ceiling: float
    """No eigenvalue has a larger modulus, whether it was found or not."""


def near_one(descent: Descent, neutral: NDArray, error: float, gap: float) -> NearOne:
    """The head of the spectrum of an operator that is off by `error`. `gap` is a guess at 1 - rho, best too large."""
    process = _Inverted(descent, neutral, error, 1 / gap)
    for _ in range(_MOST_SHIFTS - 1):
        theta = float(np.abs(process.krylov.roots).max())
        if theta <= _CROWDED:
            break
        growth = theta / max(1 - theta, 1 / _LARGEST_GROWTH)
        process = _Inverted(descent, neutral, error, growth * process.c)
    return process.settled()


class _Inverted:
    """Arnoldi's process on one resolvent, read in terms of mu."""

    def __init__(self, descent: Descent, neutral: NDArray, error: float, c: float) -> None:
        self.c = c
        self._wedge = descent.wedge
        inverted_error = min(c * error, descent.resolvent_error)  # d theta = c theta^2 d mu
        self.krylov = KrylovSchur(descent.resolvent(c), neutral, inverted_error)
        self.krylov.extend(_TRIAL_STEPS, Factor())

    def settled(self) -> NearOne:
        """Take steps until the leading eigenvalue has converged, and there is no room for a larger one."""
        krylov = self.krylov
        while True:
            is_last = krylov.exhausted or krylov.products >= _MOST_STEPS
            indices, found = self._converged()
            if indices.size:
                moduli = np.abs(found.values)
                top = int(moduli.argmax())
                missed = self._ceiling(float(moduli[top]))
                slack = max(_SETTLED * abs(1 - moduli[top]), found.radii[top])
                if is_last or missed <= moduli[top] + slack:
                    ceiling = max(missed, float((moduli + found.radii).max()))
                    return NearOne(found, krylov.vector(int(indices[top])), ceiling)
            elif is_last:
                raise ConvergenceError(f"no eigenvalue near 1 converged within {krylov.products} solves")
            krylov.extend(_STEPS, Factor())

    def _converged(self) -> tuple[NDArray, Enclosure]:
        """The Ritz values that are eigenvalues: their indices, and the discs that they stand for."""
        ritz = self.krylov.ritz
        thetas, radii = ritz.enclosure.values, ritz.enclosure.radii
        sizes = np.abs(thetas)
        indices = np.flatnonzero((ritz.residuals <= _CONVERGED * sizes) & (radii < sizes / 2))
        sizes, radii = sizes[indices], radii[indices]
        moved = radii / (self.c * sizes * (sizes - radii))
        return indices, Enclosure(self._mu(thetas[indices]), moved + EPS)

    def _mu(self, theta: NDArray) -> NDArray:
        return 1 - (1 / theta - 1) / self.c

    def _ceiling(self, known: float) -> float:
        """The least modulus above `known` beyond which the wedge has no eigenvalue.

        Beyond the outermost root that lies in the wedge, the polynomial is least on the edge of what is left of it.
        """
        thetas = self.krylov.roots
        roots = self._mu(thetas[thetas != 0])
        within = roots[np.abs(1 - roots) <= self._wedge * (1 - np.abs(roots) ** 2)]
        outermost = float(np.abs(within).max(initial=known))

        def is_possible(modulus: float) -> bool:
            if modulus >= 1:
                return False
            widest = self._widest_angle(modulus)
            beside_roots = np.minimum(np.abs(np.angle(roots)), widest)
            arc = modulus * np.exp(1j * np.append(np.linspace(0, widest, _EDGE_POINTS), beside_roots))
            moduli = np.linspace(modulus, 1, _EDGE_POINTS)
            side = moduli * np.exp(1j * self._widest_angle(moduli))
            return bool(self.krylov.possible(1 / (1 + self.c * (1 - np.append(arc, side))), thetas).any())

        return edge(outermost, is_possible)

    def _widest_angle(self, modulus: NDArray | float) -> NDArray:
        """That of the wedge at this modulus, rounded outwards: |1 - r e^(it)| is at least 2 sqrt(r) sin(t / 2)."""
        chord = self._wedge * (1 - np.square(modulus))
        return 2 * np.arcsin(np.minimum(1, chord / (2 * np.sqrt(modulus))))
