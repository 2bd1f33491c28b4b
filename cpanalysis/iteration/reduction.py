"""A linearization cut down, for one start, to the few dimensions that an accelerator can reach from there.

Every iterate lies in the Krylov space of q' from the start. Few eigenvalues of ALS are far from zero, so after some
dozens of products that space is invariant for all purposes, and thousands of iterations cost no further product.
"""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.spectra import Action
from cpsolvers.engine import LinearPoint, slab_threads
from cptheory.krylov.arnoldi import Arnoldi

_MOST_STEPS = 80
_ENTRIES_AT_ONCE = 2e5
# The space is complete once GMRES in it has gained this much.
_COMPLETE = 1e-13


@slab_threads()
def linear_starts(jacobian: Action, hessian: Action | None, errors: NDArray) -> list[LinearPoint]:
    """A point for each row of `errors`, on the small problem or else on the whole."""
    points = []
    if errors.shape[1] <= _MOST_STEPS:
        identity = np.eye(errors.shape[1])
        matrices = jacobian(identity).T.dot, hessian and hessian(identity).dot
        return [LinearPoint(*matrices, error) for error in errors]
    for batch in np.array_split(errors, min(len(errors), 1 + int(errors.size // _ENTRIES_AT_ONCE))):
        bases, projections, is_complete = _krylov_spaces(jacobian, batch)
        if not is_complete:
            return [LinearPoint(jacobian, hessian, error) for error in errors]
        points += [_small(basis, projection, hessian) for basis, projection in zip(bases, projections)]
    return points


def _krylov_spaces(jacobian: Action, errors: NDArray) -> tuple[NDArray, NDArray, bool]:
    """Arnoldi's process from each row, side by side: the bases as rows, and q' on them."""
    process, is_complete = Arnoldi(errors, _MOST_STEPS, 1e-15), False
    while process.steps < _MOST_STEPS and not is_complete:
        process.step(jacobian)
        is_complete = bool((_gmres_gain(process.hessenberg) <= _COMPLETE).all())
    return process.basis[:, :-1], process.hessenberg[:, :-1], is_complete


def _gmres_gain(projections: NDArray) -> NDArray:
    """The relative residual of GMRES for x - q' x = 0, from the first basis vector."""
    system = np.eye(*projections.shape[1:]) - projections
    if system.shape[2] == 1:
        return np.where(projections[:, 1, 0] == 0, 0.0, 1.0)
    start = system[:, :, :1] / np.maximum(np.linalg.norm(system[:, :, :1], axis=1, keepdims=True), 1e-300)
    reached = np.linalg.qr(system @ system[:, :-1, :-1])[0]
    return np.linalg.norm(start - reached @ (reached.mT @ start), axis=(1, 2))


def _small(basis: NDArray, projection: NDArray, hessian: Action | None) -> LinearPoint:
    """Gradients leave the Krylov space, so as many coordinates again hold the rest of them."""
    order = len(basis)
    if hessian is None:
        return LinearPoint(projection.dot, None, np.eye(order)[0])
    gradients = hessian(basis)
    within = basis @ gradients.T
    beyond = np.linalg.qr(gradients.T - basis.T @ within, mode="r")
    curvature = np.pad(np.vstack([(within + within.T) / 2, beyond]), ((0, 0), (0, order)))
    return LinearPoint(np.pad(projection, (0, order)).dot, curvature.dot, np.eye(2 * order)[0])
