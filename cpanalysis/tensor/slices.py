"""Single slices, such as samples: how hard each pulls on the model, and how well the model fits it.

A slice that pulls hard is fitted well for that very reason, so its leverage and its residual are read together.
A sample that is projected on fixed loadings has no pull, and is held against the residual that the model remembers.
"""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.special import chdtri

from cpanalysis.limits import fits_in_memory, require_memory
from cpanalysis.source import Source
from cpanalysis.wording import listing
from cpsolvers.engine import ModelPoint, full

CLOSE_FIT = 1e-7
"""Below this relative error, the residual is that of the solver or of single precision, and not noise."""
USUAL_RESIDUAL = "usual_residual"
"""The key under which a model's metadata hold the residual of the data from which its loadings came."""

# Work on every entry's residual takes under a second up to so many entries times rank^2.
_AFFORDABLE_ENTRIES = 3e7
# It takes so many bytes for each entry.
_ENTRY_BYTES = 80

# A slice stands out if its residual is so many times the typical slice's.
_FAR_WORSE = 3.0
# Its residual over its own size must be so many times the typical slice's too.
_FAR_WORSE_RELATIVE = 2.0
# It takes so many slices to say what is typical.
_FEWEST_SLICES = 5
# A slice needs so many entries for each of its loadings, or the fit absorbs its residual.
_ENTRIES_PER_LOADING = 4

# Above this leverage, a sample has more say in some direction of the model than all the others together.
_DOMINANT = 0.5
# Among few samples that is normal, so it must have so many times the mean leverage too.
_TIMES_MEAN_LEVERAGE = 3.0

# A projected sample does not fit if it has so many times the usual residual. The samples that made the models
# of two sets of fluorescence spectra have at most 1.5 times.
_UNUSUAL = 2.0
# A sample of few entries must also have a residual that noise reaches with no more than this probability.
_BY_CHANCE = 1e-4
_MOST_NAMED = 5


def has_few_entries(point: ModelPoint) -> bool:
    """Whether the residual is cheap enough to form unasked."""
    data = point.problem.data
    return not data.is_chunked and data.size * point.problem.structure.rank**2 <= _AFFORDABLE_ENTRIES


class Residuals(NamedTuple):
    """Dense arrays for the unit-norm problem, with zeros for the missing entries."""

    values: NDArray
    weights: NDArray
    model: NDArray

    @classmethod
    def at(cls, point: ModelPoint) -> "Residuals":
        data = point.problem.data
        require_memory(_ENTRY_BYTES * data.size, "the residual of every entry")
        array = data.array.toarray() if issparse(data.array) else np.asarray(data.array)
        weights = 1.0 if data.weights is None else np.asarray(data.weights)
        return cls(np.nan_to_num(array) / data.scale, ~np.isnan(array) * weights, full(point.factors))


def slice_sums(array: NDArray, mode: int) -> NDArray:
    """The sum of each slice of this mode."""
    return array.sum(axis=tuple(other for other in range(array.ndim) if other != mode))


def projected_mode(point: ModelPoint) -> int | None:
    """The mode of the new samples, if all the others are fixed."""
    moving = point.problem.moving_modes
    return moving[0] if len(moving) == 1 else None


def declared_sample_mode(point: ModelPoint, source: Source | None) -> int | None:
    """The mode that is projected, or else one that is named for samples."""
    if projected_mode(point) is not None:
        return projected_mode(point)
    names = source.mode_names if source else ()
    return next((mode for mode, name in enumerate(names) if "sample" in name.lower()), None)


def mode_name(source: Source | None, mode: int) -> str:
    return source.mode_names[mode] if source and source.mode_names else f"mode {mode}"


def slice_name(source: Source | None, mode: int, index: int) -> str:
    labels = source.labels[mode] if source and source.labels else None
    place = f"= {labels[index]}" if labels else f"at index {index}"
    return f"{mode_name(source, mode)} {place}"


# Leverage


def weighted_factor(point: ModelPoint, mode: int) -> NDArray:
    """The I_n x R factor, with each row times the root of its slice's mean weight, so that its unit does not count."""
    factor = point.factors[mode].T
    data = point.problem.data
    if data.weights is None:
        return factor
    weights = np.broadcast_to(data.weights, point.problem.structure.shape)
    means = slice_sums(weights, mode) / np.maximum(slice_sums(weights > 0, mode), 1)
    return np.sqrt(means)[:, None] * factor


def leverage(point: ModelPoint, mode: int) -> NDArray:
    """The diagonal of A (A^T A)^+ A^T for this mode's factor A. It lies between 0 and 1, and adds up to A's rank."""
    factor = weighted_factor(point, mode)
    factor = factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
    return np.sum(factor * np.linalg.pinv(factor).T, axis=1).real.clip(0, 1)


def about_dominant_samples(point: ModelPoint, source: Source | None) -> str:
    """Names the samples that decide a component almost alone. The first mode holds them, unless another is declared."""
    if projected_mode(point) is not None:
        return ""
    mode = declared_sample_mode(point, source) or 0
    pulls = leverage(point, mode)
    is_dominant = pulls > max(_DOMINANT, _TIMES_MEAN_LEVERAGE * pulls.mean())
    if not is_dominant.any():
        return ""
    squares = np.abs(weighted_factor(point, mode)) ** 2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    terms = point.problem.structure.term_of[shares.argmax(axis=1)]
    named = [
        f"{slice_name(source, mode, index)} ({pulls[index]:.2f}, component {terms[index]})"
        for index in np.argsort(-pulls)[: is_dominant.sum()]
    ]
    return (
        f"Some samples dominate a component, with a leverage near 1 where the next has "
        f"{pulls[~is_dominant].max():.2f}: {listing(named, _MOST_NAMED)}. Check them, or fit again without them."
    )


# Residuals


class SliceFit(NamedTuple):
    """How well each slice of one mode is fitted, in the unit-norm problem and with any weights."""

    entries: NDArray
    residual: NDArray
    """The root mean square over the observed entries."""
    relative_error: NDArray


def slice_fits(point: ModelPoint) -> list[SliceFit]:
    """One for each mode."""
    values, weights, model = Residuals.at(point)
    squares = weights > 0, weights * np.abs(values) ** 2, weights * np.abs(values - model) ** 2
    fits = []
    for mode in range(values.ndim):
        entries, signal, residual = (slice_sums(part, mode) for part in squares)
        fits.append(SliceFit(entries, np.sqrt(residual / entries), np.sqrt(residual / np.maximum(signal, 1e-300))))
    return fits


def residual_unit(point: ModelPoint) -> float:
    """What takes a weighted residual of the unit-norm problem to the user's units."""
    data = point.problem.data
    return float(data.scale * np.sqrt(data.weight_unit))


def about_bad_slices(point: ModelPoint, fits: list[SliceFit], source: Source | None) -> str:
    """Names the slices whose residuals stand out, worst first.

    A large slice may just have large noise, and a small one a large relative error, so a slice must
    stand out in both.
    """
    if not point.problem.data.loss.is_least_squares or point.relative_error < CLOSE_FIT:
        return ""
    structure = point.problem.structure
    found = []
    for mode, fit in enumerate(fits):
        size = structure.shape[mode]
        if size < _FEWEST_SLICES or prod(structure.shape) // size < _ENTRIES_PER_LOADING * structure.rank:
            continue
        ratios = fit.residual / (np.median(fit.residual) or np.inf)
        is_bad = (ratios > _FAR_WORSE) & (fit.relative_error > _FAR_WORSE_RELATIVE * np.median(fit.relative_error))
        found += [(ratios[index], slice_name(source, mode, index)) for index in np.flatnonzero(is_bad).tolist()]
    if not found:
        return ""
    return f"Some slices have a far larger residual than is typical: {_worst_first(found)}."


def _worst_first(found: list[tuple[float, str]]) -> str:
    return listing((f"{name} ({ratio:.1f} times)" for ratio, name in sorted(found, reverse=True)), _MOST_NAMED)


# Projected samples


def usual_residual(point: ModelPoint, error: float, inherited: Mapping[str, Any] | None) -> dict[str, Any]:
    """What a model's metadata keep of its residual, if anything. A projection hands on that of its loadings."""
    if projected_mode(point) is not None:
        return {USUAL_RESIDUAL: dict(inherited)} if inherited else {}
    structure = point.problem.structure
    data = point.problem.data
    moving = point.problem.moving_modes
    parameters = structure.rank * (sum(structure.shape[mode] - 1 for mode in moving) + 1)
    freedom = data.size - data.missing - parameters
    if freedom <= 0 or not data.loss.is_least_squares:
        return {}
    size = float(residual_unit(point) * error * freedom**-0.5)
    return {USUAL_RESIDUAL: {"size": size, "relative_error": float(error), "weighted": _is_weighted(point)}}


def remembered_residual(metadata: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The same from a model's metadata. Older files and those of other tools have none."""
    usual = metadata.get(USUAL_RESIDUAL)
    if isinstance(usual, dict) and all(isinstance(usual.get(key), float) for key in ("size", "relative_error")):
        return usual
    return None


def about_projected_samples(point: ModelPoint, usual: Mapping[str, Any] | None, source: Source | None) -> str:
    """Names the new samples that the fixed loadings do not fit.

    A strong sample may have strong noise, so its relative error must be above the usual one too.
    """
    mode = projected_mode(point)
    data = point.problem.data
    if mode is None or usual is None or not data.loss.is_least_squares or usual.get("weighted") != _is_weighted(point):
        return ""
    is_held_whole = not (data.is_chunked or data.is_sparse) and fits_in_memory(_ENTRY_BYTES * data.size)
    if not (is_held_whole or has_few_entries(point)):
        return ""
    fit = slice_fits(point)[mode]
    freedom = np.maximum(fit.entries - point.problem.structure.rank, 1)
    usual_size = max(usual["size"] / residual_unit(point), np.finfo(float).eps * fit.residual.max(), 1e-300)
    ratios = fit.residual * np.sqrt(fit.entries / freedom) / usual_size
    limits = np.maximum(_UNUSUAL, np.sqrt(chdtri(freedom, _BY_CHANCE) / freedom))
    is_bad = (ratios > limits) & (fit.relative_error > max(usual["relative_error"], CLOSE_FIT))
    found = [(ratios[index], slice_name(source, mode, index)) for index in np.flatnonzero(is_bad).tolist()]
    if not found:
        return ""
    return (
        "The model does not fit some projected samples, whose residual is far above its usual one: "
        f"{_worst_first(found)}. They may hold something that the model lacks, which would bias their scores."
    )


def _is_weighted(point: ModelPoint) -> bool:
    data = point.problem.data
    return bool(data.weights is not None or data.weight_unit != 1)
