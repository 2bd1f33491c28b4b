"""The active set: the entries of a constrained model that are held at zero, and so the others, which are free."""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.spectra import Action
from cpsolvers.engine import ModelPoint


class ActiveSet:
    """It holds fixed modes, the zeros of nonnegative modes, and the entries of components that a ridge has removed.

    An interior method never reaches those zeros, so for it they count as free.
    """

    def __init__(self, point: ModelPoint) -> None:
        structure, constraints = point.problem.structure, point.problem.constraints
        present = (point.component_norms > 0)[:, None]
        self.masks: dict[int, NDArray] = {}
        """The R x I_n mask of each mode that has an entry which is not free."""
        for mode, block in enumerate(point.blocks if constraints else ()):
            is_held = mode in constraints.nonnegative and not point.problem.is_interior
            mask = (block > 0 if is_held else np.ones(block.shape, bool)) & (mode not in constraints.fixed)
            if not (mask := mask & present if constraints.ridge else mask).all():
                self.masks[mode] = mask
        entries = [self.masks.get(n, np.ones(block.shape, bool)).ravel() for n, block in enumerate(point.blocks)]
        self.free = np.repeat(np.concatenate(entries), 1 + structure.is_complex)
        """The same for the flat real vector."""
        edges = np.cumsum([0, *(self.free[part].sum() for part in structure.ranges)]).tolist()
        self.ranges = list(map(slice, edges, edges[1:]))
        """Each block's range among the free entries."""
        self.size, self._point = edges[-1], point

    @property
    def constrained(self) -> NDArray:
        """The entries of the flat vector that must not be negative, or that a ridge has removed."""
        structure, constraints = self._point.problem.structure, self._point.problem.constraints
        modes = np.repeat(np.arange(structure.order), [part.stop - part.start for part in structure.ranges])
        return (~self.free | np.isin(modes, constraints.nonnegative)) & ~np.isin(modes, constraints.fixed)

    @property
    def multipliers(self) -> NDArray:
        """The derivative of f along each entry of the flat vector."""
        return self._point.problem.structure.pack(self._point.slopes)

    def restrict(self, x: NDArray) -> NDArray:
        """The free entries of a flat vector, or of each in a stack."""
        return x.compress(self.free, axis=-1) if self.masks else x

    def embed(self, x: NDArray) -> NDArray:
        """The flat vectors with these free entries, and zeros elsewhere."""
        if not self.masks:
            return x
        whole = np.zeros((*x.shape[:-1], len(self.free)))
        whole[..., self.free] = x
        return whole

    def filled(self, x: NDArray) -> NDArray:
        """The flat vector with these free entries, and the point's own elsewhere."""
        return self.embed(x) + self._point.x * ~self.free if self.masks else x

    def restricted(self, action: Action) -> Action:
        """An action on all the entries, cut down to the free ones."""
        return (lambda x: self.restrict(action(self.embed(x)))) if self.masks else action
