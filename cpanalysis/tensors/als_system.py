"""M^-1 H, for which the block structure gives the range, a smaller matrix, and a transpose."""

from functools import cached_property
from math import hypot

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

import cptheory
from cpanalysis.iteration.system import OnBasis, PreconditionedSystem
from cpanalysis.spectra import Action, Field, Operator, complement, extreme_eigenpairs, field_of, start_vector, without
from cpanalysis.spectra.thresholds import Route
from cpanalysis.tensors.linearization import Linearization
from cptheory import Box, ConvergenceError


class AlsSystem(PreconditionedSystem):
    """Under a ridge, the operator is M^-1 H between two balancings."""

    def __init__(self, linear: Linearization, jacobian: Operator, route: Route) -> None:
        super().__init__(jacobian, linear.neutral, linear.hessian, route)
        self._linear, preconditioned = linear, self.operator.apply
        self.operator = Operator(linear.size, lambda x: preconditioned(without(linear.penalized)(x)))

    @cached_property
    def normals(self) -> NDArray:
        """M^T times the null vectors of H."""
        images, penalized = self._linear.block_lower.T @ self._linear.null, self._linear.penalized
        if penalized.size:
            images = np.hstack([penalized, images @ null_space(penalized.T @ images)])
        return np.linalg.qr(images)[0]

    @cached_property
    def condensed(self) -> OnBasis:
        """The largest mode meets the others only through the columns C of its off-diagonal blocks.

        So of its own unknowns, only the span of C and of its Gram operator's inverse times C matters.
        """
        linear = self._linear
        own = max(linear.ranges, key=lambda part: part.stop - part.start)
        rest = np.delete(np.arange(linear.size), own)
        if not rest.size or 3 * len(rest) + 2 * self.normals.shape[1] > 0.9 * linear.size:
            return self.whole
        coupled = linear.hessian.toarray()[own][:, rest]
        alone = np.zeros((linear.size, len(rest)))
        alone[own] = coupled
        spanned = [coupled, (linear.block_lower_inverse @ alone)[own], self.normals[own], linear.null[own]]
        inner = np.linalg.qr(np.hstack(spanned))[0]
        space = np.zeros((linear.size, inner.shape[1] + len(rest)))
        space[own, : inner.shape[1]], space[rest, inner.shape[1] :] = inner, np.eye(len(rest))
        return OnBasis(self, space @ complement(space.T @ self.normals))

    def _field_by_products(self, inner_product: str) -> Field:
        if inner_product == "energy":
            return self._energy_box()
        hessian, inverse, project = (self._linear.hessian, self._linear.block_lower_inverse, without(self.normals))

        def padded(apply: Action) -> Action:
            """The rest of the space gets the eigenvalue 1, which B has anyway."""
            return lambda x: project(apply(project(x))) + x - project(x)

        forward, backward = (lambda x: inverse.apply(hessian.apply(x)), lambda x: hessian.apply(inverse.T.apply(x)))
        return field_of(Operator(self._linear.size, padded(forward), padded(backward)))

    def _energy_box(self) -> Field:
        """The box's sides are eigenvalues of S H and A H, for the symmetric and skew parts S and A of M^-1."""
        linear, inverse = self._linear, self._linear.block_lower_inverse
        project = without(linear.null)

        def part(sign: int, x: NDArray) -> NDArray:
            image = linear.hessian.apply(x)
            return project(inverse.apply(image) + sign * inverse.T.apply(image)) / 2

        start = project(start_vector(linear.size))
        try:
            right = extreme_eigenpairs(lambda x: part(1, x), start, 1, "LR")
            top = float(right.values.real.max())
            left = extreme_eigenpairs(lambda x: top * project(x) - part(1, x), start, 1, "LR")
            skew = extreme_eigenpairs(lambda x: part(-1, x), start, 2)
        except ConvergenceError as error:
            return Field(note=f"No field of values: {error}.")
        box = Box(top - float(left.values.real.max()), top, float(np.abs(skew.values).max()))
        residual = max(right.residual, left.residual, skew.residual)
        if box.left <= 10 * residual:
            return Field(box, route="matrix-free", residual=residual, note="The box is too near the origin to tell.")
        note = "Without the matrix, only the box is computed."
        bound = cptheory.gmres_bound(box.left, hypot(box.right, box.height))
        return Field(box, None, bound, None, "matrix-free", residual, note)
