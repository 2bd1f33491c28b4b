"""Checks a user's tensor, rank and start, and sets up the problem for the solvers."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.fitting.intake import take_in
from cpanalysis.fitting.seeds import generator
from cpanalysis.limits import require_memory
from cpanalysis.model import Model
from cpanalysis.source import Source
from cpsolvers import BlockTerms, Method
from cpsolvers.engine import Constraints, ModelPoint, Problem, Structure, start_blocks

Modes = bool | Sequence[int]
"""All modes, none, or those listed."""


class FitSetup(NamedTuple):
    problem: Problem
    source: Source | None
    init: Model | str
    may_be_nonnegative: bool = False
    """Whether the start is another tool's model, of which nobody has said if it is constrained."""
    is_a_fit: bool = False
    """Whether it is known to be that tool's result, and not just a start."""


def is_rank(value: object) -> bool:
    """Whether this is meant as a rank, valid or not, rather than as a model."""
    return value is None or isinstance(value, Number | BlockTerms)


def rank_of(model: Model) -> int | BlockTerms:
    return model.rank if model.block_sizes is None else BlockTerms(model.block_sizes, model.shared_modes)


def set_up(
    tensor: Any, rank: Any, init: Any = None, mask: Any = None, nonnegative: Any = None, ridge: Any = None
) -> FitSetup:
    """The problem of fitting `tensor`. For a rank or a constraint that is None, that of the model `init` is used."""
    data, source, start = take_in(tensor, init, mask)
    if rank is None and isinstance(start, Model):
        rank = rank_of(start)
    is_complex = data.dtype.kind == "c" or (isinstance(start, Model) and any(map(np.iscomplexobj, start.factors)))
    if isinstance(rank, Integral):  # refuse an absurd rank before anything of its size is built
        require_memory(8 * max(int(rank), 0) ** 2, f"a fit of rank {rank}")
    structure = Structure.of(data.shape, rank, is_complex)
    if isinstance(start, Model):
        _check_model(start, structure)
    _require_memory(structure)
    if data.missing:
        pairs = sum(a * b for n, a in enumerate(structure.shape) for b in structure.shape[:n])
        require_memory(16 * structure.rank**2 * pairs, f"a fit with missing entries at rank {structure.rank}")
    remembered = start.metadata if isinstance(start, Model) else {}
    constraints = Constraints.of(
        structure,
        remembered.get("nonnegative", False) if nonnegative is None else nonnegative,
        remembered.get("ridge", 0.0) if ridge is None else ridge,
    )
    is_foreign = isinstance(start, Model) and not {"status", "nonnegative"} & remembered.keys()
    return FitSetup(Problem(data, structure, constraints), source, start, is_foreign and nonnegative is None)


def require_applicable(method: Method, name: str, problem: Problem) -> None:
    if unmet := method.unmet(problem):
        raise unmet.error(name)


def _require_memory(structure: Structure) -> None:
    """A fit holds some dozens of vectors of unknowns, and a few Gram matrices for each pair of modes."""
    entries = 40 * structure.unknowns + 4 * structure.order**2 * structure.rank**2
    require_memory(8 * entries, f"a fit of rank {structure.rank} to shape {structure.shape}")


def _check_model(model: Model, structure: Structure) -> None:
    if len(model.factors) != structure.order:
        raise ValueError(f"the model has {len(model.factors)} modes, but the tensor has {structure.order}")
    for mode, (factor, size) in enumerate(zip(model.factors, structure.shape)):
        if factor.shape != (size, structure.rank):
            raise ValueError(
                f"the model's factor for mode {mode} has shape {factor.shape}, "
                f"but the tensor and the rank call for {(size, structure.rank)}"
            )
        if mode in structure.shared_modes and not np.allclose(
            factor, structure.expand(mode, _block(structure, mode, factor)).T, rtol=1e-12, atol=0
        ):
            raise ValueError(f"the model's columns in the shared mode {mode} must repeat within each block term")


def _block(structure: Structure, mode: int, factor: np.ndarray) -> np.ndarray:
    rows = factor.T[np.cumsum(structure.sizes) - 1] if mode in structure.shared_modes else factor.T
    return np.array(rows, structure.dtype, order="C")


def start_point(problem: Problem, init: Model | str, seed: int | None) -> ModelPoint:
    """The balanced start in the unit-norm problem."""
    rng = generator(seed)
    if isinstance(init, str):
        return problem.balanced_point(start_blocks(problem, init, rng))
    blocks = [_block(problem.structure, mode, factor) for mode, factor in enumerate(init.factors)]
    # One mode may hold all of a huge or tiny scale, so go through logarithms before anything is squared.
    peaks = [float(np.abs(block).max()) or 1.0 for block in blocks]
    common = np.exp(np.mean(np.log(peaks)) - np.log(problem.factor_unit))
    blocks = [block / peak * common for block, peak in zip(blocks, peaks)]
    return problem.balanced_point(problem.feasible(_mostly_positive(blocks, problem.constraints.nonnegative)))


def _mostly_positive(blocks: list[np.ndarray], modes: tuple[int, ...]) -> list[np.ndarray]:
    """Turn the components over in these modes as need be, so that clipping them loses least."""
    spare = [mode for mode in range(len(blocks)) if mode not in modes]
    for mode in modes:
        signs = np.where(np.vecdot(blocks[mode], abs(blocks[mode])) < 0, -1.0, 1.0)[:, None]
        for turned in (mode, *spare[:1]):
            blocks[turned] = blocks[turned] * signs
    return blocks


def model_of(point: ModelPoint, **metadata: Any) -> Model:
    """The model at a point, in the tensor's own units."""
    structure, constraints = point.problem.structure, point.problem.constraints
    metadata |= constraints.to_dict() if constraints else {}
    model = Model([point.problem.factor_unit * factor.T for factor in point.factors], metadata=metadata)
    if structure.shared_modes:
        return replace(model, block_sizes=structure.sizes, shared_modes=structure.shared_modes)
    return model
