"""The freedom in a model that leaves its tensor unchanged: how to fix it, and its tangent directions."""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import permutations
from operator import mul

import numpy as np
from scipy.linalg import null_space, qr

from cpsolvers.arrays import Array, Factors, squared_row_norms
from cpsolvers.model.limit import LimitStructure
from cpsolvers.model.structure import Constraints, Structure

# A ridge takes a component that has become this small to zero within a sweep or two.
_REMOVED = 1e-15


def balancing_scales(structure: Structure, blocks: Factors) -> Factors:
    """The multipliers for each block's rows that give every component equal norms in all modes.

    In a block term the shared rows get the root mean square of the norms of the term's other rows.
    Vanished components are left alone, and so is a limit model.
    """
    if isinstance(structure, LimitStructure):
        return [np.ones(len(block)) for block in blocks]
    if not structure.shared_modes:
        norms = np.sqrt([squared_row_norms(block) for block in blocks])
        if not norms.all():
            norms = np.where(norms.all(axis=0), norms, 1.0)
        return (norms ** (1 / len(blocks))).prod(axis=0) / norms
    lengths = [np.sqrt(squared_row_norms(block)) for block in blocks]
    lengths = [np.where(length > 0, length, 1.0) for length in lengths]
    free, shared = structure.free_modes, structure.shared_modes
    component = np.prod([lengths[mode] for mode in free], axis=0) ** (1 / len(free))
    typical = np.sqrt(structure.sums @ component**2 / structure.sizes)
    term = (typical ** len(free) * np.prod([lengths[mode] for mode in shared], axis=0)) ** (1 / len(blocks))
    target = component * (term / typical)[structure.term_of]
    return [(term if mode in shared else target) / length for mode, length in enumerate(lengths)]


def balanced(structure: Structure, blocks: Factors) -> list[Array]:
    return [block * scales[:, None] for block, scales in zip(blocks, balancing_scales(structure, blocks))]


def component_norms(factors: Factors) -> Array:
    """The norm of each rank-1 component."""
    return reduce(mul, [np.sqrt(squared_row_norms(factor)) for factor in factors])


def canonical(
    structure: Structure, blocks: Factors, constraints: Constraints | None = None, like: Factors | None = None
) -> list[Array]:
    """The same model, balanced, with terms by falling norm and each row's largest entry positive.

    The first free mode that may be negative takes up the signs. Matrix terms without constraints are put in
    singular value form. With fixed modes the components keep their order, and those modes their signs.

    If the model has come from the blocks `like`, its components stay as and where they are, and each row points
    the way that it did there.
    """
    constraints = constraints or Constraints()
    if like is None and not constraints:
        blocks = _orthogonalized(structure, blocks)
    blocks = balanced(structure, blocks)
    if constraints.ridge:
        blocks = [block * (component_norms(blocks) > _REMOVED)[:, None] for block in blocks]
    blocks = _signed(structure, blocks, constraints, like)
    if like is not None or constraints.fixed:
        return blocks
    return _by_falling_norm(structure, blocks)


def _signed(structure: Structure, blocks: Factors, constraints: Constraints, like: Factors | None) -> list[Array]:
    signed = list(blocks)
    unsigned = constraints.nonnegative + constraints.fixed
    carrier = next((mode for mode in structure.free_modes if mode not in unsigned), 0)
    for mode, block in enumerate(blocks):
        if mode == carrier or mode in unsigned:
            continue
        if like is None:
            phase = np.sign(np.take_along_axis(block, np.abs(block).argmax(axis=1)[:, None], axis=1))
        else:
            phase = np.sign(np.vecdot(like[mode], block))[:, None]
        phase[phase == 0] = 1
        signed[mode] = block / phase
        signed[carrier] = signed[carrier] * structure.expand(mode, phase)
    return signed


def _by_falling_norm(structure: Structure, blocks: Factors) -> list[Array]:
    norms = component_norms(structure.expand_all(blocks))
    terms, sizes = np.arange(len(structure.sizes)), np.array(structure.sizes)
    term_norms = np.bincount(structure.term_of, norms**2)
    for size in set(structure.sizes):  # only terms of one size can change places
        alike = np.flatnonzero(sizes == size)
        terms[alike] = alike[np.argsort(-term_norms[alike], kind="stable")]
    rows = np.lexsort((-norms, np.argsort(terms)[structure.term_of]))
    return [block[terms if mode in structure.shared_modes else rows] for mode, block in enumerate(blocks)]


def _matrix_terms(structure: Structure) -> Iterator[tuple[int, int, Array]]:
    """The groups of components that form a matrix, with its two modes: any mixing of them can be undone."""
    modes = [mode for mode in structure.free_modes if structure.shape[mode] > 1]
    if len(modes) == 2:
        groups = structure.sums if structure.shared_modes else np.ones((1, structure.rank))
        for group in groups:
            yield modes[0], modes[1], np.flatnonzero(group)


def _singleton_modes(structure: Structure) -> list[int]:
    return [mode for mode in structure.free_modes if structure.shape[mode] == 1]


def _orthogonalized(structure: Structure, blocks: Factors) -> list[Array]:
    blocks = [block.copy() for block in blocks]
    for first, second, rows in _matrix_terms(structure):
        if len(rows) > min(structure.shape[first], structure.shape[second]):
            continue
        for mode in _singleton_modes(structure):
            blocks[first][rows] *= blocks[mode][rows]
            blocks[mode][rows] = 1
        (q1, r1), (q2, r2) = (np.linalg.qr(blocks[mode][rows].T) for mode in (first, second))
        u, singular, vh = np.linalg.svd(r1 @ r2.T)
        blocks[first][rows] = (q1 @ u * np.sqrt(singular)).T
        blocks[second][rows] = (q2 @ vh.T * np.sqrt(singular)).T
    return blocks


class Gauge:
    """The directions in which these blocks can move without changing their tensor, to first order.

    At a stationary point they are null vectors of the Hessian: N - 1 for a component of CP, L^2 + 1 for a
    rank-(L, L, 1) term, R^2 in all for a matrix, and twice as many for complex unknowns. Nonnegativity leaves those
    that move no zero. A ridge leaves the rotations, and the scalings, which it penalizes and balancing undoes.
    """

    def __init__(self, structure: Structure, blocks: Factors, constraints: Constraints | None = None) -> None:
        self._structure, self._blocks, self._constraints = structure, blocks, constraints or Constraints()
        self._scalings_only = not (structure.shared_modes or self._constraints.fixed or any(_matrix_terms(structure)))

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis, one flat vector per column."""
        return np.hstack([self.penalized, self.neutral]) if self._constraints.ridge else self.neutral

    @cached_property
    def penalized(self) -> Array:
        """The part of the basis along which a ridge changes f."""
        return self._orthonormal(list(self._scalings()) if self._constraints.ridge else [])

    @cached_property
    def neutral(self) -> Array:
        """The part along which f is constant."""
        structure, moves, mixings = self._structure, list(self._scalings()), dict(self._mixings())
        if not self._constraints.ridge:
            real = imaginary = moves + list(mixings.values())
        else:
            pairs = [(m, mixings[b, a]) for (a, b), m in mixings.items() if a < b and structure.order == 2]
            real, imaginary = [m - n for m, n in pairs], moves + [m + n for m, n in pairs]
        basis = self._orthonormal(real + [1j * move for move in imaginary if structure.is_complex])
        if self._scalings_only or not self._constraints.nonnegative:
            return basis
        held = structure.pack([(b == 0) & (n in self._constraints.nonnegative) for n, b in enumerate(self._blocks)])
        return basis @ null_space(np.linalg.qr(basis[held > 0], mode="r"), rcond=1e-10) if held.any() else basis

    def _orthonormal(self, moves: list[Array]) -> Array:
        vectors = np.array([move.view(np.float64) for move in moves if move.any()])
        return (
            qr(vectors.T, mode="economic", check_finite=False)[0]
            if len(vectors)
            else np.empty((self._structure.unknowns, 0))
        )

    def project(self, x: Array) -> Array:
        """Remove these directions from a flat vector, or from each of a stack of them."""
        if not self._scalings_only:
            return x - (x @ self.basis) @ self.basis.T
        # Row r of block n moves by c[n, r] times itself, where c sums to zero over the modes.
        parts = self._structure.unpack(x)
        overlap = np.stack([np.vecdot(block, part) for block, part in zip(self._blocks, parts)], axis=-2)
        inverse = self._inverse_squares
        mean = (overlap * inverse).sum(axis=-2, keepdims=True) / inverse.sum(axis=0)
        change = ((overlap - mean) * inverse)[..., None]
        return x - self._structure.pack([change[..., n, :, :] * b for n, b in enumerate(self._blocks)])

    @cached_property
    def _inverse_squares(self) -> Array:
        return 1 / np.maximum([squared_row_norms(block) for block in self._blocks], 1e-100)

    def _still(self) -> tuple[Array, list[Array]]:
        """A zero vector of real or complex unknowns, and its blocks as views."""
        move = np.zeros(self._structure.unknowns)
        return move.view(self._structure.dtype), self._structure.unpack(move)

    def _scalings(self) -> Iterator[Array]:
        structure, blocks = self._structure, self._blocks
        if isinstance(structure, LimitStructure):
            yield from (structure.pack(move).view(structure.dtype) for move in structure.symmetries(blocks))
            return
        carrier = next(mode for mode in structure.free_modes if mode not in self._constraints.fixed)
        for mode in set(range(structure.order)) - {carrier, *self._constraints.fixed}:
            for row in range(len(blocks[mode])):
                move, parts = self._still()
                rows = structure.term_of == row if mode in structure.shared_modes else row
                parts[mode][row], parts[carrier][rows] = blocks[mode][row], -blocks[carrier][rows]
                yield move

    def _mixings(self) -> Iterator[tuple[tuple[int, int], Array]]:
        structure, blocks = self._structure, self._blocks
        weights = np.ones(structure.rank) * np.prod([blocks[n][:, 0] for n in _singleton_modes(structure)], axis=0)
        for first, second, group in _matrix_terms(structure):
            for one, other in permutations(() if {first, second} & set(self._constraints.fixed) else group, 2):
                move, parts = self._still()
                parts[first][one] = weights[other] * blocks[first][other]
                parts[second][other] = -weights[one] * blocks[second][one]
                yield (one, other), move
