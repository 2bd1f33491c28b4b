"""A sweep at a minimum as a descent method: its resolvent, and the wedge that holds its eigenvalues.

Write q' = I - P^-1 H, and let (mu, v) be an eigenpair. Then v* H v = (1 - mu) v* P v, and so

    1 - |mu|^2 = |1 - mu| v* E v / |v* P v|,    where E = P + P^T - H.

Off its diagonal blocks P_n, P is the lower triangle of a positive semidefinite matrix whose own diagonal blocks are at
most the sweep's Gram matrices D_n. So that part of |v* P v| is at most (N - 1) / 2 times v* D v. And E is at least the
block diagonal matrix of E_n = P_n + P_n^T - D_n. If |P_n| <= a E_n and D_n <= b E_n as forms, it follows that

    |1 - mu| <= K (1 - |mu|^2),    with K = a + b (N - 1) / 2.

For ALS a = b = 1. Under a ridge the balancing is one more projection, orthogonal in H, and counts as a further block.
A loading that an interior method takes to zero only adds its own ratio, a real eigenvalue in [0, 1).
"""

from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import Descent, Operator, row_by_row
from cpanalysis.engine.work import charge, matrix_effort, require_effort, spend
from cpanalysis.tensor.curvature import Perturbation
from cpanalysis.tensor.linearization import Linearization
from cpsolvers.engine import Resolvent, Splitting, setup_effort, slice_rule

# The relative residual of a solve. It leaves eight digits of 1 - rho, or as many as rounding does.
_TOLERANCE = 1e-9
# That residual only estimates the error of a solve, so the error is taken to be this many times larger.
_ERROR_MARGIN = 10
# The factorizations and norms that give the wedge take about so many flops for each slice, times the rank cubed.
_WEDGE_FLOPS = 300


class SweepDescent(Descent):
    """The sweep with this derivative, on the free entries of `linear`, at or beside the minimum of a `perturbation`."""

    def __init__(self, linear: Linearization, splitting: Splitting, perturbation: Perturbation) -> None:
        self._perturbation = perturbation
        self._linear = linear
        self._splitting = splitting

    @cached_property
    def wedge(self) -> float:
        linear = self._linear
        moving = [mode for mode, part in enumerate(linear.ranges) if part.stop > part.start]
        try:
            a, b = np.max([self._block_bounds(mode) for mode in moving], axis=0)
        except np.linalg.LinAlgError:  # Some block's update does not lower f.
            return inf
        blocks = len(moving) + bool(linear.penalized.size and self._splitting.balances)
        return float(max(a, 1) + max(b, 1) * (blocks - 1) / 2)

    def _block_bounds(self, mode: int) -> tuple[float, float]:
        """a and b, from the matrices G = P_n^-1 of the slices. In the variable P_n v, E_n is G + G^T - G^T D_n G."""
        gain, _ = slice_rule(self._splitting, mode)
        rows = gain.shape[-1]
        gram = self._splitting.grams[mode].matrix
        moves = self._moving_entries(mode)
        if not moves.all():
            gain = gain * moves[:, :, None] * moves[:, None, :]
        spend(matrix_effort(_WEDGE_FLOPS * len(gain) * rows**3))

        curvature = gain.conj().mT @ gram @ gain
        decrease = gain + gain.conj().mT - curvature
        if not moves.all():
            decrease += ~moves[:, :, None] * np.eye(rows)
        root = np.linalg.inv(np.linalg.cholesky(decrease))
        a, b = (np.linalg.norm(root @ form @ root.conj().mT, 2, axis=(1, 2)).max() for form in (gain, curvature))
        return a, b

    def _moving_entries(self, mode: int) -> NDArray:
        """For each slice, the entries that are free and, in a nonnegative mode, positive."""
        point = self._linear.point
        block = point.blocks[mode]
        moves = self._linear.active.masks.get(mode, np.ones(block.shape, bool))
        if mode in point.problem.constraints.nonnegative:
            moves = moves & (block > 0)
        return moves.T

    @cached_property
    def resolvent_error(self) -> float:
        """An error dH changes the resolvent by c (P + c H)^-1 dH times itself, and x^T (P + c H) x exceeds c x^T H x.

        The neutral directions are null vectors of H in theory, so their images count as error too.
        """
        linear = self._linear
        images = (
            linear.hessian.apply(np.ascontiguousarray(linear.neutral.T)) if linear.neutral.size else np.zeros((1, 1))
        )
        error = self._perturbation.own_hessian_error + float(np.linalg.norm(images, axis=1).max())
        smallest = self._perturbation.curvature.smallest
        if not self._splitting.balances:  # Along a scaling, the curvature is twice the ridge.
            smallest = min(smallest, 2 * linear.point.problem.constraints.ridge)
        return error / smallest

    def resolvent(self, c: float) -> Operator:
        return _CountedResolvent(self._linear, self._splitting, c)


class _CountedResolvent(Operator):
    """Its work is known only after each solve, and the next is expected to take as much."""

    def __init__(self, linear: Linearization, splitting: Splitting, c: float) -> None:
        super().__init__(linear.size, row_by_row(lambda x: self.product(x)[0]))
        self._active = linear.active
        self._problem = linear.point.problem
        self._solve_effort = 0.0
        spend(setup_effort(linear.structure, [gram.matrix.ndim == 2 for gram in splitting.grams]))
        self._resolvent = Resolvent(splitting, c, _TOLERANCE)

    def product(self, x: NDArray) -> tuple[NDArray, float]:
        require_effort(self._solve_effort)
        before = self._problem.effort
        image = self._resolvent(self._active.embed(x))
        self._solve_effort = self._problem.effort - before
        charge(self._solve_effort)
        return self._active.restrict(image), _ERROR_MARGIN * self._resolvent.error
