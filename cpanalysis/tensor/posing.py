"""The combinations of data and options that no method can fit. The manual shows this table.

What a given model brings to a fit: its blocks, the options that it remembers, and its fixed modes.

Checks a user's tensor, rank and start, and sets up the problem for the solvers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.interop import as_model, is_sparse
from cpanalysis.limits import require_memory
from cpanalysis.model import Model
from cpanalysis.preprocessing import Preprocessing, preprocessed
from cpanalysis.seeds import generator
from cpanalysis.source import Source
from cpanalysis.tensor.intake import aligned_model, explain_empty, names_a_kind, noted, take_in
from cpsolvers import BlockTerms, Method
from cpsolvers.engine import (
    Constraints,
    ModelPoint,
    Problem,
    Structure,
    as_data,
    as_modes,
    is_chunked,
    require,
    start_blocks,
)

UNSUPPORTED: dict[tuple[str, str], str] = {
    ("sparse", "mask"): "a sparse tensor cannot take a mask, since its absent entries are zeros; use a dense array",
    ("sparse", "weights"): "a sparse tensor cannot take weights, since they would be dense; use a dense array",
    ("sparse", "center"): "a sparse tensor cannot take center, since that would fill it; use a dense array",
    ("Dask", "poisson"): "a Dask array cannot take the Poisson loss, which is no contraction; use a sparse array",
    ("complex", "nonnegative"): "a complex model cannot be nonnegative",
    ("complex", "poisson"): "complex data cannot take the Poisson loss, which is for counts",
    ("block terms", "nonnegative"): "a block term model cannot take nonnegative; a CP model can",
    ("block terms", "ridge"): "a block term model cannot take ridge; a CP model can",
    ("block terms", "poisson"): "a block term model cannot take the Poisson loss; a CP model can",
    ("block terms", "fixed_modes"): "a block term model cannot take fixed_modes; a CP model can",
    ("poisson", "center"): "the Poisson loss cannot take center, since centred data are no counts",
    ("poisson", "scale"): "the Poisson loss cannot take scale, since scaled data are no counts; use weights",
    ("poisson", "ridge"): "the Poisson loss cannot take a ridge; its components cannot cancel, so it needs none",
    ("fixed_modes", "ridge"): "fixed_modes cannot take a ridge, which would depend on the scale of the fixed factors",
}


def require_supported(used: Mapping[str, object]) -> None:
    """`used` says for each kind of data and each option whether the problem has it."""
    for (first, second), reason in UNSUPPORTED.items():
        if used[first] and used[second]:
            raise ValueError(reason)


def remembered(start: Model | str, name: str, default: Any) -> Any:
    if not isinstance(start, Model):
        return default
    steps = start.preprocessing or Preprocessing()
    return (start.metadata | {"center": tuple(steps.means), "scale": tuple(steps.scales)}).get(name, default)


def for_new_slices(model: Model, fixed: tuple[int, ...]) -> Model:
    """With fixed modes, the other modes may have new slices, so their labels do not count."""
    if not (fixed and model.labels):
        return model
    return replace(model, labels=tuple(labels if n in fixed else None for n, labels in enumerate(model.labels)))


def fixed_blocks(start: Model | str, structure: Structure, constraints: Constraints) -> dict[int, np.ndarray]:
    if not (modes := constraints.fixed):
        return {}
    if not isinstance(start, Model):
        raise ValueError("fixed_modes needs a model to take those modes from: pass it as init (--model)")
    if len(modes) == structure.order:
        raise ValueError("fixed_modes names every mode, which leaves nothing to fit")
    check_model(start, structure, modes)
    for mode in modes:
        if not start.factors[mode].any(axis=0).all():
            raise ValueError(f"the factor of the fixed mode {mode} has a column of zeros; leave that component out")
        if mode in constraints.nonnegative and start.factors[mode].min() < 0:
            raise ValueError(f"mode {mode} is fixed and has negative loadings, so it cannot be nonnegative")
    return {mode: block_of(structure, mode, start.factors[mode]) for mode in modes}


def check_model(model: Model, structure: Structure, modes: Sequence[int] | None = None) -> None:
    if len(model.factors) != structure.order:
        raise ValueError(f"the model has {len(model.factors)} modes, but the tensor has {structure.order}")
    for mode, (factor, size) in enumerate(zip(model.factors, structure.shape)):
        if factor.shape != (size, structure.rank) and (modes is None or mode in modes):
            raise ValueError(
                f"the model's factor for mode {mode} has shape {factor.shape}, "
                f"but the tensor and the rank call for {(size, structure.rank)}"
            )
        if mode in structure.shared_modes and not np.allclose(
            factor, structure.expand(mode, block_of(structure, mode, factor)).T, rtol=1e-12, atol=0
        ):
            raise ValueError(f"the model's columns in the shared mode {mode} must repeat within each block term")


def block_of(structure: Structure, mode: int, factor: np.ndarray) -> np.ndarray:
    rows = factor.T[np.cumsum(structure.sizes) - 1] if mode in structure.shared_modes else factor.T
    return np.array(rows, structure.dtype, order="C")


Modes = bool | Sequence[int]
"""All modes, none, or those listed."""
SomeModes = int | Sequence[int]
"""One mode, or those listed."""
LOSSES = ("squares", "poisson")

_UNWEIGHTED = "The given model was fitted with weights, which it does not keep. This fit has none: pass them again."


class FitSetup(NamedTuple):
    problem: Problem
    source: Source | None
    init: Model | str
    may_be_nonnegative: bool = False
    """Whether the start is another tool's model, of which nobody has said if it is constrained."""
    is_a_fit: bool = False
    """Whether it is known to be that tool's result, and not just a start."""
    notes: tuple[str, ...] = ()

    def from_fresh_starts(self) -> "FitSetup":
        """A model that is given for its fixed modes leaves the other modes to be drawn afresh."""
        return self._replace(init="random") if self.problem.constraints.fixed else self


def is_rank(value: object) -> bool:
    """Whether this is meant as a rank, valid or not, rather than as a model."""
    return value is None or isinstance(value, Number | BlockTerms)


def rank_of(model: Model) -> int | BlockTerms:
    return model.rank if model.block_sizes is None else BlockTerms(model.block_sizes, model.shared_modes)


def set_up(
    tensor: Any,
    rank: Any,
    init: Any = None,
    mask: Any = None,
    nonnegative: Any = None,
    ridge: Any = None,
    weights: Any = None,
    loss: str | None = None,
    center: Any = None,
    scale: Any = None,
    fixed_modes: Any = None,
) -> FitSetup:
    """The problem of fitting `tensor`. For a rank or an option that is None, that of the model `init` is used."""
    array, source, weights = take_in(tensor, mask, weights)
    start: Model | str = "random" if init is None else init if names_a_kind(init) else as_model(init)
    order = len(array.shape)

    def modes(given: Any, name: str) -> tuple[int, ...]:
        given = remembered(start, name, ()) if given is None else given
        return as_modes(() if given is False else given, order, name)

    if source and isinstance(start, Model):
        start, notes = aligned_model(for_new_slices(start, modes(fixed_modes, "fixed_modes")), source)
        source = noted(source, notes)
    fixed, center, scale = modes(fixed_modes, "fixed_modes"), modes(center, "center"), modes(scale, "scale")
    loss = remembered(start, "loss", "squares") if loss is None else loss
    require(isinstance(loss, str) and loss.lower() in LOSSES, "loss", " or ".join(map(repr, LOSSES)), loss)
    structure = _structure(array, rank, start)
    is_foreign = isinstance(start, Model) and not {"status", "nonnegative"} & start.metadata.keys()
    is_open, is_poisson = is_foreign and nonnegative is None and not fixed, loss.lower() == "poisson"
    constraints = Constraints.of(
        structure,
        remembered(start, "nonnegative", False) if nonnegative is None else nonnegative,
        remembered(start, "ridge", 0.0) if ridge is None else ridge,
        fixed,
    )
    kinds = {"sparse": is_sparse(array), "Dask": is_chunked(array), "complex": structure.is_complex}
    options = {"mask": mask is not None, "weights": weights is not None, "center": center, "scale": scale}
    model = {"block terms": structure.shared_modes, "poisson": is_poisson, "fixed_modes": fixed}
    require_supported(kinds | options | model | constraints.to_dict())
    if is_poisson:
        constraints, is_open = replace(constraints, nonnegative=tuple(range(order))), False
    given = fixed_blocks(start, structure, constraints)
    explain = partial(explain_empty, source, mask is not None or weights is not None)
    known = (isinstance(start, Model) and start.preprocessing) or Preprocessing()
    array, steps = _prepared(array, center, scale, known.within(fixed), explain) if center or scale else (array, None)
    data = as_data(array, require_memory, explain, weights=weights, loss=loss.lower())
    data.preprocessing = steps
    if not data.is_uniform and not is_poisson:
        pairs = sum(a * b for n, a in enumerate(structure.shape) for b in structure.shape[:n])
        require_memory(16 * structure.rank**2 * pairs, f"a fit with missing entries at rank {structure.rank}")
    notes = (_UNWEIGHTED,) * (weights is None and remembered(start, "weighted", False))
    if isinstance(start, Model) and fixed and start.shape != structure.shape:
        start = "random"
    if isinstance(start, Model):
        check_model(start, structure)
    problem = Problem(data, structure, constraints)
    problem.fixed_blocks = given
    return FitSetup(problem, source, start, is_open, notes=notes)


def _prepared(
    array: Any, center: Sequence[int], scale: Sequence[int], known: Preprocessing, explain: Callable[..., str]
) -> tuple[Any, Preprocessing]:
    is_dense = not (is_sparse(array) or is_chunked(array))
    require_memory(3 * array.nbytes if is_dense else 0, "the centred and scaled copy of the tensor")
    as_data(array, explain_empty=explain)  # so that a bad entry is named before it spreads
    array, steps = preprocessed(array, center, scale, known)
    if is_dense and not np.nan_to_num(array).any():
        raise ValueError(f"centring across mode(s) {', '.join(map(str, center))} leaves nothing but zeros to fit")
    return array, steps


def _structure(array: Any, rank: Any, start: Model | str) -> Structure:
    if rank is None and isinstance(start, Model):
        rank = rank_of(start)
    is_complex = array.dtype.kind == "c" or (isinstance(start, Model) and any(map(np.iscomplexobj, start.factors)))
    if isinstance(rank, Integral):  # refuse an absurd rank before anything of its size is built
        require_memory(8 * max(int(rank), 0) ** 2, f"a fit of rank {rank}")
    structure = Structure.of(tuple(map(int, array.shape)), rank, is_complex)
    _require_memory(structure)
    return structure


def require_applicable(method: Method, name: str, problem: Problem) -> None:
    if unmet := method.unmet(problem):
        raise unmet.error(name)


def _require_memory(structure: Structure) -> None:
    """A fit holds some dozens of vectors of unknowns, and a few Gram matrices for each pair of modes."""
    entries = 40 * structure.unknowns + 4 * structure.order**2 * structure.rank**2
    require_memory(8 * entries, f"a fit of rank {structure.rank} to shape {structure.shape}")


def start_point(problem: Problem, init: Model | str, seed: int | None) -> ModelPoint:
    """The balanced start in the unit-norm problem."""
    rng = generator(seed)
    if isinstance(init, str):
        return problem.balanced_point(start_blocks(problem, init, rng))
    blocks = [block_of(problem.structure, mode, factor) for mode, factor in enumerate(init.factors)]
    # One mode may hold all of a huge or tiny scale, so go through logarithms before anything is squared.
    peaks = [float(np.abs(block).max()) or 1.0 for block in blocks]
    common = np.exp(np.mean(np.log(peaks)) - np.log(problem.factor_unit))
    blocks = [block / peak * common for block, peak in zip(blocks, peaks)]
    point = problem.balanced_point(problem.feasible(_mostly_positive(blocks, problem)))
    if problem.data.loss == "squares" or np.isfinite(point.f):
        return point
    # The model is zero at a count, which makes that count impossible.
    lifted = [b + 1e-3 * (b.mean() or 1.0) * (n in problem.moving_modes) for n, b in enumerate(point.blocks)]
    return problem.balanced_point(lifted)


def _mostly_positive(blocks: list[np.ndarray], problem: Problem) -> list[np.ndarray]:
    """Turn the components over in these modes as need be, so that clipping them loses least."""
    modes = problem.constraints.nonnegative
    spare = [mode for mode in problem.moving_modes if mode not in modes]
    for mode in modes:
        signs = np.where(np.vecdot(blocks[mode], abs(blocks[mode])) < 0, -1.0, 1.0)[:, None]
        for turned in (mode, *spare[:1]):
            blocks[turned] = blocks[turned] * signs
    return blocks


def model_of(point: ModelPoint, **metadata: Any) -> Model:
    """The model at a point, in the tensor's own units. A fixed mode has the very factor that it was given."""
    problem, data = point.problem, point.problem.data
    structure, constraints = problem.structure, problem.constraints
    metadata |= constraints.to_dict() if constraints else {}
    metadata |= {"loss": data.loss} if data.loss != "squares" else {}
    metadata |= {"weighted": True} if data.weights is not None else {}
    factors = [problem.factor_unit * factor.T for factor in point.factors]
    for mode, given in problem.fixed_blocks.items():
        places = np.abs(given).argmax(axis=1), np.arange(structure.rank)
        factors[problem.moving_modes[0]] *= factors[mode][places] / given.T[places]
        factors[mode] = given.T
    model = Model(factors, metadata=metadata, preprocessing=data.preprocessing)
    if structure.shared_modes:
        return replace(model, block_sizes=structure.sizes, shared_modes=structure.shared_modes)
    return model
