"""The least-squares problem of one block with the others held fixed, and the steps that sweeps take in it."""

from typing import NamedTuple

import numpy as np

from cpsolvers import compiled
from cpsolvers.arrays import Array, inner
from cpsolvers.data.gram import Gram
from cpsolvers.data.nonnegative import nonnegative_minimizer, nonnegative_pass

# Singular equations are tied to the current block with this weight, relative to their diagonal.
_PROXIMAL = 1e-11


class Equations(NamedTuple):
    """The normal equations gram(block) = rhs."""

    gram: Gram
    rhs: Array

    def value_and_slope(self, block: Array) -> tuple[float, Array]:
        """<block, gram(block)> / 2 - <block, rhs>, and its gradient."""
        gram, rhs = self
        if compiled.takes(block):
            return compiled.slope(gram.matrix, rhs, block)
        slope = gram.apply(block) - rhs
        return inner(block, slope - rhs) / 2, slope

    def curvature(self, block: Array) -> Gram:
        """The Hessian of this block."""
        return self.gram

    def pull_and_push(self, block: Array) -> tuple[Array, Array]:
        """The parts of the gradient, push - pull, whose ratio multiplies a nonnegative block."""
        return self.rhs, self.gram.apply(block)

    def minimizer(self, block: Array) -> Array:
        """The best block. What the equations leave open is kept as in `block`."""
        return self.gram.minimizer(self.rhs, block)

    def coordinate_pass(self, block: Array) -> Array:
        """Minimize over one component after the other."""
        return block + self.gram.solve_lower(self.rhs - self.gram.apply(block))

    def feasible(self, block: Array) -> Array:
        """The nearest block that is allowed."""
        return block


class NonnegativeEquations(Equations):
    """The same over nonnegative blocks."""

    def minimizer(self, block: Array) -> Array:
        gram, rhs = self
        if compiled.takes(block) and (solution := compiled.solve(gram.matrix, rhs, block)) is not None:
            return solution
        if not gram.singular:
            return nonnegative_minimizer(gram.matrix, rhs, block)
        if not np.isfinite(gram.matrix).all():
            return np.full_like(block, np.nan)
        weights = _PROXIMAL * gram.diagonal
        return nonnegative_minimizer(
            gram.matrix + weights[..., None] * np.eye(len(rhs)), rhs + (weights * block.T).T, block
        )

    def coordinate_pass(self, block: Array) -> Array:
        return (compiled.clipped_pass if compiled.takes(block) else nonnegative_pass)(self.gram.matrix, self.rhs, block)

    def feasible(self, block: Array) -> Array:
        return np.maximum(block, 0)
