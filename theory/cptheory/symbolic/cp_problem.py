"""A small CP problem in symbols: an exact reference for numerical derivatives."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from cptheory.arguments import as_count


class SymbolicCP:
    """The CP objective f, half the squared error, with every entry of the tensor and of the factors a symbol.
    `variables` lists the factors mode by mode, each row by row. All derivatives come from differentiating f, with no
    use of its structure. The cost grows fast, so stay below about 30 variables.

    Args:
        shape: The shape of the tensor.
        rank: The number of components.

    Example:
        >>> cptheory.symbolic.SymbolicCP((2, 2), 1).hessian.shape
        (4, 4)

    References:
        De Sterck and He, arXiv:2007.01996, Section 2.
    """

    def __init__(self, shape: Sequence[int] = (2, 3, 2), rank: int = 2) -> None:
        as_count(len(shape), "the order", 2)
        self.shape = tuple(as_count(size, "each size", 1) for size in shape)
        self.rank = as_count(rank, "rank", 1)
        self.tensor: NDArray = sp.symarray("t", self.shape)
        self.factors: list[NDArray] = [sp.symarray(f"a{n}", (size, rank)) for n, size in enumerate(shape)]
        self.variables: list[sp.Symbol] = [entry for factor in self.factors for entry in factor.flat]
        edges = accumulate((factor.size for factor in self.factors), initial=0)
        self.blocks = [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def model(self) -> NDArray:
        """The tensor that the factors make."""
        entries = [np.sum(math.prod(a[i] for a, i in zip(self.factors, at))) for at in np.ndindex(self.shape)]
        return np.array(entries).reshape(self.shape)

    @cached_property
    def objective(self) -> sp.Expr:
        """f."""
        return ((self.tensor - self.model) ** 2).sum() / 2

    @cached_property
    def gradient(self) -> sp.Matrix:
        """The gradient of f, as a column."""
        return _jacobian([self.objective], self.variables).T

    @cached_property
    def hessian(self) -> sp.Matrix:
        """H."""
        return _jacobian(list(self.gradient), self.variables)

    @cached_property
    def block_lower(self) -> sp.Matrix:
        """M: the blocks of H on and below the diagonal."""
        lower = sp.zeros(len(self.variables))
        for block in self.blocks:
            lower[block, : block.stop] = self.hessian[block, : block.stop]
        return lower

    @cached_property
    def als_jacobian(self) -> sp.MatrixExpr:
        """I - M^-1 H, with the inverse left unevaluated. It is q' at stationary points only (2.5)."""
        inverse = sp.Inverse(self.block_lower.as_immutable())
        return sp.MatAdd(sp.Identity(len(self.variables)), sp.MatMul(-1, inverse, self.hessian.as_immutable()))

    def evaluate(self, expression: sp.Basic, tensor: ArrayLike, factors: Sequence[ArrayLike]) -> sp.Basic:
        """Evaluate an expression at a point, in rational arithmetic.

        Args:
            expression: An expression or a matrix in this problem's symbols.
            tensor: The values of the tensor's entries.
            factors: The values of the factors, with a matrix for each mode.

        Returns:
            Its exact value.
        """
        value = expression.xreplace(self._values(tensor, factors))
        if not isinstance(value, sp.MatrixExpr):
            return value
        return sp.Matrix(value.replace(sp.Inverse, lambda matrix, *_: matrix.inv()).doit().as_explicit())

    def sweep_jacobian(self, tensor: ArrayLike, factors: Sequence[ArrayLike]) -> sp.Matrix:
        """Differentiate one ALS sweep at any point, by the chain rule through its updates.

        Args:
            tensor: The values of the tensor's entries.
            factors: The values of the factors, with a matrix for each mode.

        Returns:
            The exact Jacobian.
        """
        values, jacobian = self._values(tensor, factors), sp.eye(len(self.variables))
        for block, (update, derivative) in zip(self.blocks, self._updates):
            jacobian[block, :] = derivative.xreplace(values) * jacobian
            values |= dict(zip(self.variables[block], update.xreplace(values)))
        if jacobian.has(sp.nan, sp.zoo):
            raise ValueError("a least-squares problem of the sweep is singular at this point")
        return jacobian

    def stationary_point(self, seed: int = 0) -> tuple[NDArray, list[NDArray]]:
        """Construct a point at which the gradient vanishes exactly.
        The residual is normal to the model, and is not zero whenever the shape and the rank leave room for that.

        Args:
            seed: Seeds the choice of the factors.

        Returns:
            A tensor and its factors, all of integers.
        """
        rng = np.random.default_rng(seed)
        factors = [rng.integers(-2, 3, a.shape) + 5 * np.eye(len(a), self.rank, dtype=int) for a in self.factors]
        values = self._values(np.zeros(self.shape), factors)
        model = sp.Matrix(self.model.ravel())
        normals = _jacobian(list(model), self.variables).xreplace(values).T.nullspace()
        residual = sum(normals, sp.zeros(len(model), 1))
        tensor = model.xreplace(values) + residual * math.lcm(*(entry.q for entry in residual))
        return np.array([int(entry) for entry in tensor]).reshape(self.shape), factors

    @cached_property
    def _updates(self) -> list[tuple[sp.Matrix, sp.Matrix]]:
        """Each mode's least-squares solution as a function of the other modes, and its Jacobian."""
        updates = []
        for block in self.blocks:
            first_row = slice(block.start, block.start + self.rank)
            gram = self.hessian[first_row, first_row]
            at_zero = self.gradient[block, :].xreplace(dict.fromkeys(self.variables[block], sp.S.Zero))
            rows = -at_zero.reshape(len(at_zero) // self.rank, self.rank) * _inverse(gram)
            update = rows.reshape(len(rows), 1)
            updates.append((update, update.jacobian(self.variables)))
        return updates

    def _values(self, tensor: ArrayLike, factors: Sequence[ArrayLike]) -> dict[sp.Symbol, sp.Rational]:
        symbols, arrays = [self.tensor, *self.factors], [np.asarray(array) for array in [tensor, *factors]]
        if (shapes := [array.shape for array in arrays]) != (wanted := [array.shape for array in symbols]):
            raise ValueError(f"the tensor and factors must have the shapes {wanted}, not {shapes}")
        pairs = (zip(names.flat, array.ravel().tolist()) for names, array in zip(symbols, arrays))
        return {symbol: sp.Rational(value) for pair in pairs for symbol, value in pair}


def _jacobian(polynomials: list[sp.Expr], variables: list[sp.Symbol]) -> sp.Matrix:
    """Differentiate in a polynomial ring, which is far faster than on expression trees."""
    ring, elements = sp.sring([*variables, *polynomials], domain=sp.QQ)
    return sp.Matrix([[p.diff(ring(x)).as_expr() for x in variables] for p in elements[len(variables) :]])


def _inverse(matrix: sp.Matrix) -> sp.Matrix:
    """The inverse by Cramer's rule, without expanding the entries."""
    names = sp.Matrix(sp.symarray("g", matrix.shape))
    return (names.adjugate() / names.det()).xreplace(dict(zip(names, matrix)))
