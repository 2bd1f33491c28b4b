"""The limit model: what diverging components tend to (Stegeman 2012), as a model that every solver can fit.

A group of m diverging components is the divided difference of a(z) o b(z) o c(z) over m nodes that run together,
where a, b and c are polynomials of degree m - 1. In their coefficients the group is the sum of the terms
a_p o b_q o c_r with p + q + r = m - 1, plus t times the sum of those with p + q + r = m + 1, plus higher orders.
The *spread* t is half the sum of the squares of the centred nodes, and the limit model has t = 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.model.structure import Structure

Groups = tuple[tuple[int, ...], ...]
"""The components of each group. Those in no group are ordinary ones."""


@dataclass(frozen=True)
class LimitStructure(Structure):
    """A CP model whose terms share their rows. A group's rows of a block are its coefficients, by rising degree."""

    groups: Groups = ()
    terms: tuple[tuple[float, tuple[int, ...]], ...] = ()
    """The weight of each term, and its row in each block."""

    @classmethod
    def near(cls, plain: Structure, groups: Groups, spreads: Sequence[float] = ()) -> "LimitStructure":
        """That for these groups of a CP model's components: at the limit, or to first order in their spreads."""
        grouped = {row for group in groups for row in group}
        terms = [(1.0, (row,) * plain.order) for row in range(plain.rank) if row not in grouped]
        for group, spread in zip(groups, spreads or [0.0] * len(groups)):
            weights = {len(group) - 1: 1.0, len(group) + 1: spread}
            for degrees in product(range(len(group)), repeat=plain.order):
                if weight := weights.get(sum(degrees)):
                    terms.append((weight, tuple(group[degree] for degree in degrees)))
        return cls(plain.shape, (1,) * len(terms), tuple(range(plain.order)), plain.is_complex, groups, tuple(terms))

    @cached_property
    def _repeats(self) -> list[Array]:
        weights, rows = map(np.array, zip(*self.terms))
        repeats = [1.0 * (row == np.arange(rows.max() + 1)[:, None]) for row in rows.T]
        return [repeats[0] * weights, *repeats[1:]]

    def repeats(self, mode: int) -> Array:
        return self._repeats[mode]

    def expand(self, mode: int, block: Array) -> Array:
        return self._repeats[mode].T @ block

    def symmetries(self, blocks: Factors) -> Iterator[list[Array]]:
        """The moves that leave the limit as it is. The first one for each group multiplies its spread by e^2.

        They substitute z + eps z^j for z, or multiply one polynomial by 1 + eps z^j and divide another by it.
        """

        def move(group: Sequence[int], matrices: dict[int, Array]) -> list[Array]:
            parts = [np.zeros_like(block) for block in blocks]
            for mode, matrix in matrices.items():
                parts[mode][list(group)] = matrix @ blocks[mode][list(group)]
            return parts

        for power in range(1, max(map(len, self.groups), default=0)):
            for group in (group for group in self.groups if len(group) > power):
                shift = np.eye(len(group), k=1 - power)
                derivative = dict.fromkeys(range(self.order), shift * np.arange(len(group)))
                yield move(group, derivative | {0: derivative[0] - (len(group) - power) * shift})
        ordinary = set(range(len(blocks[0]))).difference(*self.groups)
        for group in (*self.groups, *zip(sorted(ordinary))):
            for power, mode in product(range(len(group)), range(1, self.order)):
                shift = np.eye(len(group), k=-power)
                yield move(group, {mode: shift, 0: -shift})


def coefficients(factors: Factors, groups: Groups, carrier: int) -> list[Array]:
    """The blocks of the limit model near a CP model. The mode `carrier` takes up the signs of the weights."""
    blocks = [factor.copy() for factor in factors]
    for group in map(list, groups):
        rows = [factor[group] for factor in factors]
        sizes = [np.linalg.norm(part, axis=1) * np.sign(part @ part[0].conj()) for part in rows]
        units = [part / size[:, None] for part, size in zip(rows, sizes)]
        left, singular, _ = np.linalg.svd(np.hstack(units) - np.hstack(units).mean(axis=0), full_matrices=False)
        nodes = singular[0] * left[:, 0] / len(factors) ** 0.5
        weights = np.prod(sizes, axis=0) * _node_products(nodes)
        for mode, unit in enumerate(units):
            scales = np.abs(weights) ** (1 / len(factors)) * (np.sign(weights) if mode == carrier else 1)
            blocks[mode][group] = np.linalg.lstsq(np.vander(nodes, increasing=True), scales[:, None] * unit)[0]
    return blocks


def spread_out(blocks: Factors, groups: Groups, spreads: Sequence[complex], carrier: int) -> list[Array]:
    """The factors of the CP model in which each group of a limit model has evenly spaced nodes with this spread."""
    factors = [block.copy() for block in blocks]
    for group, spread in zip(map(list, groups), spreads):
        nodes = np.linspace(-1, 1, len(group))
        nodes = nodes * np.sqrt(2 * spread / (nodes @ nodes))
        for factor in factors:
            factor[group] = np.vander(nodes, increasing=True) @ factor[group]
        factors[carrier][group] /= _node_products(nodes)[:, None]
    return factors


def _node_products(nodes: Array) -> Array:
    """The denominators of the divided difference."""
    return np.prod(nodes[:, None] - nodes + np.eye(len(nodes)), axis=1)
