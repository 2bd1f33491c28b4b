"""The scalar recurrences into which a scheme splits, one for each eigenvalue of q'."""

from dataclasses import dataclass
from decimal import Context, localcontext
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cptheory.arguments import as_count, as_spectrum
from cptheory.stationary.polynomials import decimals, eigenvalue_roots, recentred, roots, rounding_errors
from cptheory.stationary.schemes import Scheme

_BATCH = 200_000  # polynomials solved at once, which bounds the memory of a grid
_DIGITS = 60  # for resolving multiple roots


@dataclass(frozen=True, eq=False)
class Modes:
    """One polynomial per eigenvalue in `mu`, as a function of the coefficients beta.

    With `neutral`, a last one stands for mu = 1, its root 1 replaced by 0.
    """

    scheme: Scheme
    mu: NDArray
    neutral: bool

    @classmethod
    def distinct(cls, eigenvalues: ArrayLike, scheme: Scheme | str, neutral: int) -> "Modes":
        """The modes of a spectrum, without repeats and conjugates: beta is real, so they add no modulus."""
        spectrum = as_spectrum(eigenvalues)
        upper = np.unique(spectrum.real + 1j * np.abs(spectrum.imag))
        return cls(Scheme.parse(scheme), upper, as_count(neutral, "neutral") > 0)

    def subset(self, indices: ArrayLike) -> "Modes":
        """The modes of some of the eigenvalues, and the neutral one."""
        return Modes(self.scheme, self.mu[np.asarray(indices)], self.neutral)

    @cached_property
    def is_real(self) -> NDArray:
        """Which polynomials have real coefficients."""
        return np.append(self.mu.imag == 0, np.ones(int(self.neutral), bool))

    @cached_property
    def affine(self) -> NDArray:
        """The polynomials at beta = 0, then their derivative by each coefficient."""
        size = self.scheme.size
        corners = np.eye(size + 1, size, k=-1).tolist()
        weights = np.array([self.scheme.weights(beta) for beta in corners], np.float64)
        weights[1:] -= weights[0]
        mu = np.append(self.mu, np.ones(int(self.neutral)))
        table = np.zeros((size + 1, mu.size, self.scheme.m + 2), complex)
        table[0, :, 0] = 1
        table[..., 1:] = -(weights[:, None, :, 0] * mu[:, None] + weights[:, None, :, 1])
        if self.neutral:
            table[:, -1] = table[:, -1].cumsum(axis=-1)  # synthetic division by z - 1
        return table

    def polynomials(self, beta: ArrayLike) -> NDArray:
        """Coefficients of shape (..., modes, m + 2) for beta of shape (..., size)."""
        beta = np.asarray(beta)
        change = beta @ self.affine[1:].reshape(self.scheme.size, -1)
        return self.affine[0] + change.reshape(*beta.shape[:-1], *self.affine.shape[1:])

    def moduli(self, beta: ArrayLike) -> NDArray:
        """The largest modulus of a root, for each mode."""
        return np.abs(roots(self.polynomials(beta))).max(axis=-1)

    def radii(self, betas: NDArray) -> NDArray:
        """The spectral radius for each row of coefficients, in working precision."""
        rows = max(1, _BATCH // self.is_real.size)
        batches = (betas[start : start + rows] for start in range(0, len(betas), rows))
        return np.concatenate([self.moduli(batch).max(axis=-1) for batch in batches])

    def roots_and_errors(self, beta: NDArray) -> tuple[NDArray, NDArray]:
        """The roots of each mode in working precision, and how far rounding may have moved them."""
        found = roots(self.polynomials(beta))
        return found, rounding_errors(found, np.tensordot(np.append(1, np.abs(beta)), np.abs(self.affine), 1))

    def radius(self, beta: ArrayLike) -> float:
        """The spectral radius for exactly these coefficients, accurate at multiple roots too."""
        beta = np.asarray(beta, float)
        found, errors = self.roots_and_errors(beta)
        moduli = np.abs(found)
        doubtful = (moduli + errors >= (moduli - errors).max()) & (errors > 1e-13 * moduli.max())
        if doubtful.any():
            moduli[doubtful] = self._resolved(beta, doubtful.nonzero()[0], found[doubtful], errors[doubtful])
        return float(moduli.max())

    def _resolved(self, beta: NDArray, modes: NDArray, found: NDArray, errors: NDArray) -> NDArray:
        """For each root found, the largest modulus among the true roots that it may stand for."""
        mu, neutral = np.append(self.mu, 1)[modes], modes == self.mu.size
        with localcontext(Context(prec=_DIGITS)):
            x, y = decimals(mu.real), decimals(mu.imag)
            weights = self.scheme.weights(decimals(beta).tolist())
            real = np.array([0 * x + 1, *(-(u * x + v) for u, v in weights)])
            real[:, neutral] = real[:, neutral].cumsum(axis=0)
            shifted = recentred(list(real), [0 * y, *(-u * y for u, _ in weights)], found)
        offsets = eigenvalue_roots(shifted)
        nearby = np.abs(offsets) <= np.maximum(2 * errors, np.abs(offsets).min(axis=1))[:, None]
        return np.where(nearby, np.abs(found[:, None] + offsets), 0).max(axis=1)
