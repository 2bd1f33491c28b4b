"""The resolvent of a linearized sweep, at any point and any size.

With q' = I - P^-1 H it is (P + c H)^-1 P, which leaves the directions that c sweeps would not change, and damps the
others. It is applied by GMRES, and the preconditioner is the same system with the Gauss-Newton matrix of complete data.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import permutations
from operator import mul
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cpsolvers.arrays import Array, Factors, LinearMap, norm, row_basis
from cpsolvers.data.equations import Equations
from cpsolvers.data.gram import FreeGram, Gram
from cpsolvers.data.tensor import FLOPS
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.splitting import Splitting, exactly
from cpsolvers.model.structure import Structure

# A solve takes 5 to 30 products. One that needs more than this has a preconditioner that does not fit.
_MOST_PRODUCTS = 150
# The basis of GMRES may take this many bytes.
_BASIS_BYTES = 2e8
# It starts with room for so many vectors, since fresh memory costs as much as the arithmetic.
_FIRST_BASIS = 12
# Above this tolerance its vectors are orthogonalized only once.
_ROUGH = 1e-4
# What the interpreter takes for each mode, in flops: in one product, and in setting up the preconditioner.
_PRODUCT_OVERHEAD = 6e5
_SETUP_OVERHEAD = 3e6
# Products of large matrices run this many times faster than the arithmetic by which effort is measured.
_MATRIX_SPEED = 3
# Proportional fitting of the weights to their margins has settled well enough after so many rounds.
_FITTING_ROUNDS = 3
# An eigenvalue of a Gram matrix with a unit diagonal is rounding if it is below this.
_LEAST_EIGENVALUE = 1e-14


class Resolvent:
    """v -> (I + c (I - q'))^-1 v, for the derivative q' of any sweep.

    An eigenvalue mu of q' becomes 1 / (1 + c (1 - mu)), so those that crowd near 1 are spread out. The work is counted
    in the effort of the Hessian's problem.

    Attributes:
        products: The products with the Hessian so far.
        error: The estimated relative error of the latest solve. It is above `tol` if that solve failed.
    """

    def __init__(self, splitting: Splitting, c: float, tol: float = 1e-10, weights: Array | None = None) -> None:
        """`weights` multiply the entries of a vector where its error is measured."""
        self._splitting = splitting
        self._c = c
        self._tol = tol
        self._problem = splitting.hessian.point.problem
        self._weights = 1.0 if weights is None else weights
        self._product_flops = FLOPS * product_effort(splitting.hessian)
        self.products = 0
        self.error = 0.0
        self._precondition = self._with_balancing(GaussNewtonInverse(splitting, c))

    def __call__(self, v: Array) -> Array:
        return self.solve(v, self._tol)

    def solve(self, v: Array, tol: float, is_slow: bool = False) -> Array:
        """The result u to this tolerance. If v `is_slow` it is its own first guess, and the tolerance is on the rest.

        The unknown of the system is the sweep w of the result, since u = (v + c w) / (1 + c).
        """
        c = self._c
        balancing = self._splitting._settled
        guess = v if is_slow else np.zeros_like(v)
        rhs = -self._weights * self._precondition(self._defect(v + c * balancing(guess), (1 + c) * guess))
        solution, self.error, _ = gmres(self._product, rhs, tol, self._problem.count)
        return (v + c * balancing(guess + solution / self._weights)) / (1 + c)

    def krylov_space(self, start: Array, tol: float) -> Array:
        """The rows in which GMRES looks for a solution. They hold the directions where H is least like J^H J."""
        return gmres(self._product, start, tol, self._problem.count)[2] / self._weights

    def _product(self, weighted: Array) -> Array:
        w = weighted / self._weights
        defect = self._defect(self._c * self._splitting._settled(w), (1 + self._c) * w)
        return self._weights * self._precondition(defect)

    def _defect(self, before: Array, after: Array) -> Array:
        """By how much `after` fails to be the sweep of `before`, block by block."""
        splitting = self._splitting
        structure = self._problem.structure
        start = structure.unpack(before)
        end = structure.unpack(after)
        blocks = list(start)
        updated = list(start)
        for mode in splitting.modes:
            updated[mode] = splitting.updated(mode, blocks, start)
            blocks[mode] = end[mode]
        vectors = before.size // structure.unknowns
        self.products += vectors
        self._problem.count(vectors * self._product_flops)
        return after - structure.pack(updated)

    def _with_balancing(self, inverse: LinearMap) -> LinearMap:
        """Under a ridge a sweep ends by removing the scalings. That is a change of low rank, for Woodbury's formula."""
        scalings = self._splitting.hessian.gauge.penalized.T
        if not scalings.size or not self._splitting.balances:
            return inverse
        responses = np.array([inverse(row) for row in self._c * self._defect(scalings, np.zeros_like(scalings))])
        correction = np.linalg.pinv(np.eye(len(scalings)) - responses @ scalings.T, rcond=0) @ responses

        def corrected(x: Array) -> Array:
            solved = inverse(x)
            return solved + (scalings @ solved) @ correction

        return corrected


class GaussNewtonInverse:
    """The inverse of the resolvent's system, with the Gauss-Newton matrix of separable weights in place of H.

    One mode then acts on another only through the R x R inner products of its direction with its factor. So there
    is a dense system of at most N R^2 unknowns, from which the largest mode is eliminated. The sweep's rule and
    the bounds are kept as they are, since they act on each slice alone.
    """

    def __init__(self, splitting: Splitting, c: float) -> None:
        hessian = splitting.hessian
        factors = hessian.point.factors
        self._structure = structure = hessian.structure
        modes = range(structure.order)
        weights = _separable_weights(hessian)
        weighted = [factor * weight for factor, weight in zip(factors, weights)]
        grams = [factor.conj() @ scaled.T for factor, scaled in zip(factors, weighted)]
        self._modes = [_Mode(splitting, n, c, weighted[n], weights[n], _product_without(grams, n)) for n in modes]
        turn = list(splitting.modes).index
        self._couplings = {
            (n, p): (c + (turn(p) < turn(n))) * _product_without(grams, n, p) for n, p in permutations(modes, 2)
        }
        self._first = max(modes, key=lambda n: self._modes[n].size)
        self._rest = [n for n in modes if n != self._first]
        self._edges = np.cumsum([0, *(self._modes[n].size for n in self._rest)])
        self._factorize()
        hessian.point.problem.count(FLOPS * setup_effort(structure, [mode.is_shared for mode in self._modes]))

    def _factorize(self) -> None:
        self._across = np.hstack([self._block(self._first, p) for p in self._rest])
        self._down = np.vstack([self._block(n, self._first) for n in self._rest])
        schur = np.block([[self._block(n, p) for p in self._rest] for n in self._rest])
        schur -= self._down @ self._across
        factorize, self._solve = lapack.get_lapack_funcs(("getrf", "getrs"), (schur,))
        self._transposed_lu = factorize(schur.T, overwrite_a=True)[:2]

    def _block(self, mode: int, other: int) -> Array:
        """How the unknowns of one mode respond to those of another."""
        own = self._modes[mode]
        if mode == other:
            return np.eye(own.size)
        source = self._modes[other]
        block = source.lift.T @ (own.kernel * self._couplings[mode, other])
        return (block.reshape(-1, block.shape[-1]) @ source.inverse_root).reshape(own.size, -1)

    def __call__(self, x: Array) -> Array:
        blocks = [times(mode.inverse, block) for mode, block in zip(self._modes, self._structure.unpack(x))]
        known = [mode.reduced(block) for mode, block in zip(self._modes, blocks)]
        rhs = np.concatenate([known[n] for n in self._rest]) - self._down @ known[self._first]
        rest = self._solve(*self._transposed_lu, rhs, trans=1)[0]
        solved = {n: rest[start:stop] for n, start, stop in zip(self._rest, self._edges, self._edges[1:])}
        solved[self._first] = known[self._first] - self._across @ rest
        products = {n: self._modes[n].lifted(part) for n, part in solved.items()}
        for n, mode in enumerate(self._modes):
            mixing: Any = sum(self._couplings[n, p] * product for p, product in products.items() if p != n)
            blocks[n] -= mode.response_to(mixing)
        return self._structure.pack(blocks)


class _Mode:
    """One mode of `GaussNewtonInverse`. Its matrices come in stacks, with one for each slice or one for them all.

    Its unknowns in the dense system are the parts of a direction along orthonormal rows that span its factor, times
    the root of its Gram matrix. With the inner products themselves, diverging components would leave no digit.
    """

    def __init__(self, splitting: Splitting, mode: int, c: float, factor: Array, weights: Array, gram: Array) -> None:
        """`factor` is multiplied by the `weights` of its slices, and `gram` holds those of the other modes."""
        self._mode = mode
        self._structure = structure = splitting.hessian.structure
        self._factor = factor
        self._basis = row_basis(factor).conj()
        self.lift = factor.conj() @ self._basis.conj().T
        self.size = self.lift.size
        self._root, self.inverse_root = _roots(gram)

        problem = splitting.hessian.point.problem
        gain, memory = slice_rule(splitting, mode)
        identity = np.eye(gain.shape[-1])
        diagonal = (1 + c) * identity - c * memory
        free = splitting.hessian.free.get(mode)
        if free is not None:
            gain = gain * free.T[:, None, :]
        if not problem.data.is_uniform:
            separable = weights[:, None, None] * structure.collapse(mode, structure.collapse(mode, gram).T).T
            excess = separable + problem.constraints.ridge * identity - _whole(splitting.grams[mode])
            diagonal = diagonal + c * gain @ excess
        self.inverse = np.linalg.inv(diagonal)
        self._response = self.inverse @ gain @ structure.collapse(mode, np.eye(len(factor)))
        self.is_shared = len(self._response) == 1
        self.kernel = self._kernel()

    def _kernel(self) -> Array:
        """Entry (a, b, r, s) is the response of the unknown (a, b) to the entry (r, s) of the mixing matrix."""
        rank, length = self._factor.shape
        response = self._root @ self._structure.expand(self._mode, self._response)
        if self.is_shared:
            return response[..., None] * (self._basis @ self._factor.T)[:, None, None, :]
        pairs = (self._basis[:, None] * self._factor).reshape(-1, length)
        kernel = (pairs @ response.reshape(length, -1)).reshape(-1, rank, rank, rank)
        return np.ascontiguousarray(kernel.transpose(0, 2, 3, 1))

    def reduced(self, block: Array) -> Array:
        """The unknowns of the dense system that belong to a direction."""
        return (self._basis @ self._structure.expand(self._mode, block).T @ self._root.T).ravel()

    def lifted(self, unknowns: Array) -> Array:
        """The R x R inner products that these unknowns stand for."""
        return self.lift @ unknowns.reshape(len(self._basis), -1) @ self.inverse_root.T

    def response_to(self, mixing: Array) -> Array:
        if self.is_shared:
            return self._response[0] @ mixing @ self._factor
        return times(self._response, mixing @ self._factor)


def _roots(gram: Array) -> tuple[Array, Array]:
    """A matrix S for which S^H S is this Gram matrix, but for its eigenvalues that are rounding, and its inverse."""
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    return (vectors.conj() * roots).T * lengths, vectors / roots / lengths[:, None]


def slice_rule(splitting: Splitting, mode: int) -> tuple[Array, Array]:
    """The matrices with which a rule makes each new slice: gain times its right-hand side, plus memory times itself."""
    gram = splitting.grams[mode]
    structure = splitting.hessian.structure
    rows, length = structure.block_shapes[mode]
    if splitting.rule is exactly:
        return gram.inverse.reshape(-1, rows, rows), np.zeros((1, rows, rows))
    units = np.repeat(np.eye(rows, dtype=structure.dtype)[:, :, None], length, axis=2)
    zeros = np.zeros_like(units)
    gain = splitting.rule(mode, Equations(gram, units), zeros).T
    memory = splitting.rule(mode, Equations(gram, zeros), units).T
    if gram.matrix.ndim == 2 and np.allclose(gain, gain[0], rtol=1e-9, atol=0):
        return gain[:1], memory[:1]
    return np.ascontiguousarray(gain), np.ascontiguousarray(memory)


def times(matrices: Array, block: Array) -> Array:
    """Each slice of a block, or of a stack of blocks, times its matrix."""
    if len(matrices) == 1:
        return matrices[0] @ block
    return (matrices @ block.T.reshape(*matrices.shape[:2], -1)).reshape(block.T.shape).T


def _whole(gram: Gram) -> Array:
    return gram.whole.matrix if isinstance(gram, FreeGram) else gram.matrix


def _product_without(matrices: Factors, *modes: int) -> Array:
    return reduce(mul, [matrix for n, matrix in enumerate(matrices) if n not in modes], np.ones_like(matrices[0]))


def _separable_weights(hessian: Hessian) -> list[Array]:
    """A weight for each slice, whose products have the same margins as the curvatures of the entries."""
    point = hessian.point
    weights = [np.ones(1)] * len(point.factors)
    if point.problem.data.is_uniform:
        return weights
    squares = [np.abs(factor) ** 2 for factor in point.factors]
    margins = []
    for gram, block in zip(hessian.grams, point.blocks):
        diagonal = _whole(gram).diagonal(axis1=-2, axis2=-1).real - point.problem.constraints.ridge
        margins.append(np.vecdot(diagonal, np.abs(block.T) ** 2))
    for _ in range(_FITTING_ROUNDS):
        for mode, margin in enumerate(margins):
            sums = [(square * weight).sum(axis=1) for square, weight in zip(squares, weights)]
            fitted = _product_without(sums, mode) @ squares[mode]
            weights[mode] = np.divide(margin, fitted, out=np.ones_like(fitted), where=(fitted > 0) & (margin > 0))
    return weights


def product_effort(hessian: Hessian) -> float:
    """The effort of one step of GMRES, besides its orthogonalization and any passes over the tensor."""
    structure = hessian.structure
    sizes = _reduced_sizes(structure)
    flops = hessian.flops + 2 * sum(sizes) ** 2 + structure.order * _PRODUCT_OVERHEAD
    if not hessian.point.problem.data.is_uniform:
        flops += structure.rank * hessian.residual.flops
    return flops / FLOPS


def setup_effort(structure: Structure, is_shared: Sequence[bool]) -> float:
    """The effort of making a preconditioner, given for each mode whether all its slices have the same equations."""
    *rest, largest = sorted(_reduced_sizes(structure))
    size = sum(rest)
    rank = structure.rank
    slices = sum(length for length, shared in zip(structure.shape, is_shared) if not shared)
    products = 2 * size**2 * (largest + size / 3) + 2 * slices * rank**4
    small = 40 * (size + largest) ** 2 + 20 * slices * rank**3 + structure.order * _SETUP_OVERHEAD
    return (products / _MATRIX_SPEED + small) / FLOPS


def _reduced_sizes(structure: Structure) -> list[int]:
    return [structure.rank * min(structure.rank, length) for length in structure.shape]


def gmres(product: LinearMap, rhs: Array, tol: float, count: Callable[[float], None]) -> tuple[Array, float, Array]:
    """The solution, its relative residual and the basis. SciPy's loop would take longer than the products do."""
    scale = norm(rhs)
    if scale == 0:
        return rhs, 0.0, rhs[None]
    most = min(len(rhs), _MOST_PRODUCTS, max(10, int(_BASIS_BYTES / rhs.nbytes)))
    basis = np.empty((_FIRST_BASIS, len(rhs)))
    basis[0] = rhs / scale
    hessenberg = np.zeros((most + 1, most))
    # The residual is orthogonal to the columns of the Hessenberg matrix, so their left null vector gives its norm.
    null = np.ones(most + 1)
    error = 1.0
    size = 0
    while size < most and error > tol:
        vector = product(basis[size])
        known = basis[: size + 1]
        column = hessenberg[: size + 1, size]
        for _ in range(1 if tol > _ROUGH else 2):
            overlaps = known @ vector
            vector -= overlaps @ known
            column += overlaps
        length = norm(vector)
        if not np.isfinite(length):
            return rhs * np.nan, np.inf, rhs[None]
        size += 1
        count(8 * known.size)
        if not length:
            error = 0.0
            break
        hessenberg[size, size - 1] = length
        if size == len(basis):
            basis = np.concatenate([basis, np.empty((min(size, most + 1 - size), len(rhs)))])
        basis[size] = vector / length
        null[size] = -(null[:size] @ column) / length
        error = 1 / norm(null[: size + 1])
    orthogonal, triangle = np.linalg.qr(hessenberg[: size + 1, :size])
    if not triangle.diagonal().all():
        return rhs * np.nan, np.inf, rhs[None]
    return scale * solve_triangular(triangle, orthogonal[0], check_finite=False) @ basis[:size], error, basis[:size]
