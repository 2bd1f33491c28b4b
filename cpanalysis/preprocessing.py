"""Centring across modes and scaling within them (Bro and Smilde 2003)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, issparse

# A slice that centring has shrunk to this share of the largest holds only rounding errors, and is not scaled up.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """What was done to a tensor before it was fitted: first each centring, and then each scaling, by rising mode.

    Attributes:
        means: For each mode that was centred across, the means of the fibres along it, with length 1 in that mode.
        scales: For each mode that was scaled within, the root mean squares of its slices, with length 1 in the others.
    """

    means: Mapping[int, NDArray] = field(default_factory=dict)
    scales: Mapping[int, NDArray] = field(default_factory=dict)

    def restore(self, array: NDArray) -> NDArray:
        """Take a preprocessed array back to the data's own units."""
        for scales in self.scales.values():
            array = array * scales
        return array + sum(self.means.values())

    def arrays(self) -> dict[str, NDArray]:
        """By the names that they have in a model file."""
        return {f"{kind}_{mode}": part for kind in ("means", "scales") for mode, part in getattr(self, kind).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray], order: int) -> "Preprocessing":
        def of(kind: str) -> dict[int, NDArray]:
            found = {mode: arrays[f"{kind}_{mode}"] for mode in range(order) if f"{kind}_{mode}" in arrays}
            return {mode: part.reshape(part.shape + (1,) * (order - part.ndim)) for mode, part in found.items()}

        return cls(of("means"), of("scales"))

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether each array has the shape that its step has for a tensor of this shape."""
        wanted = [(part, [1 if n == mode else i for n, i in enumerate(shape)]) for mode, part in self.means.items()]
        wanted += [(part, [i if n == mode else 1 for n, i in enumerate(shape)]) for mode, part in self.scales.items()]
        return all(list(part.shape) == sizes and np.isfinite(part).all() for part, sizes in wanted)

    def rearranged(self, modes: Sequence[int], indices: Sequence[Sequence[int] | None]) -> "Preprocessing":
        """That for a tensor whose mode n is `modes[n]` of this one's, with those of its slices if they are given."""

        def moved(part: NDArray) -> NDArray:
            part = part.transpose(modes)
            for axis, rows in enumerate(indices):
                part = part if rows is None or part.shape[axis] == 1 else part.take(rows, axis)
            return part

        steps = self.means, self.scales
        return Preprocessing(*({n: moved(of[old]) for n, old in enumerate(modes) if old in of} for of in steps))

    def within(self, modes: Sequence[int]) -> "Preprocessing":
        """The steps that vary along these modes alone, and so hold for new slices of the others."""

        def kept(steps: Mapping[int, NDArray], is_mean: bool) -> dict[int, NDArray]:
            varying = {n: set(range(part.ndim)) - {n} if is_mean else {n} for n, part in steps.items()}
            return {n: part for n, part in steps.items() if varying[n] <= set(modes)}

        return Preprocessing(kept(self.means, True), kept(self.scales, False))


def preprocessed(
    array: Any, center: Sequence[int], scale: Sequence[int], known: Preprocessing
) -> tuple[Any, Preprocessing]:
    """The centred and scaled array, and how it was made. Missing entries are left out, and `known` steps are reused."""
    means, scales = {}, {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a fibre may be wholly missing
        for mode in center:
            mean = known.means[mode] if mode in known.means else np.nanmean(array, axis=mode, keepdims=True)
            means[mode] = np.nan_to_num(np.asarray(mean))
            array = array - means[mode]
        for mode in scale:
            scales[mode] = known.scales[mode] if mode in known.scales else _divisors(array, mode)
            if issparse(array):
                array = coo_array((array.data / scales[mode].ravel()[array.coords[mode]], array.coords), array.shape)
            else:
                array = array / scales[mode]
    return array, Preprocessing(means, scales)


def root_mean_squares(array: Any, mode: int) -> NDArray:
    """Those of the slices of a mode, with length 1 in the other modes."""
    others = tuple(n for n in range(array.ndim) if n != mode)
    if issparse(array):
        array, peak = array.copy(), np.abs(array.data).max(initial=0) or 1.0
        array.sum_duplicates()
        sums = np.bincount(array.coords[mode], np.abs(array.data / peak) ** 2, array.shape[mode])
        return np.expand_dims(peak * np.sqrt(sums * array.shape[mode] / np.prod(array.shape, dtype=float)), others)
    peak = float(np.nanmax(np.abs(array))) or 1.0  # squares of the entries themselves could overflow
    return peak * np.sqrt(np.asarray(np.nanmean(np.abs(array / peak) ** 2, axis=others, keepdims=True)))


def _divisors(array: Any, mode: int) -> NDArray:
    sizes = np.nan_to_num(root_mean_squares(array, mode))
    return np.where(sizes > _ROUNDING * sizes.max(), sizes, 1.0)
