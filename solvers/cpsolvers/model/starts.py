"""Starting points: random, orthogonalized, from singular vectors, or from a generalized eigenproblem."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from cpsolvers.arrays import Array, Factors
from cpsolvers.model import gauge
from cpsolvers.model.compression import dominant_subspaces, gaussian
from cpsolvers.model.problem import ModelPoint, Problem


def _normal(problem: Problem, rng: np.random.Generator) -> list[Array]:
    return [gaussian(rng, shape, problem.structure.dtype) for shape in problem.structure.block_shapes]


def _uniform(problem: Problem, rng: np.random.Generator) -> list[Array]:
    blocks = [rng.random(shape) for shape in problem.structure.block_shapes]
    return [block + 1j * rng.random(block.shape) for block in blocks] if problem.structure.is_complex else blocks


def _orthogonal(problem: Problem, rng: np.random.Generator) -> list[Array]:
    """Orthonormal components or, where there are more components than indices, orthonormal columns."""
    return [scipy.linalg.polar(block)[0] for block in _normal(problem, rng)]


def _svd(problem: Problem, rng: np.random.Generator) -> list[Array]:
    """Leading singular vectors of each mode, with random components where there are too few."""
    blocks = [block / np.linalg.norm(block, axis=1, keepdims=True) for block in _normal(problem, rng)]
    bases, _ = dominant_subspaces(problem.data, [len(block) + 2 for block in blocks], rng, sweeps=2)
    for block, basis in zip(blocks, bases):
        block[: len(basis)] = basis[: len(block)]
    return blocks


def _gevd(problem: Problem, rng: np.random.Generator) -> list[Array]:
    """The decomposition from a pencil of two compressed slices, exact for noiseless data (Leurgans et al. 1993)."""
    structure, rank = problem.structure, problem.structure.rank
    first, second = sorted(structure.free_modes, key=lambda mode: -structure.shape[mode])[:2]
    if not problem.data.is_uniform:
        raise ValueError("the 'gevd' start needs complete data and plain least squares; use 'svd' or 'random'")
    if structure.shape[second] < rank or problem.data.size < 2 * structure.shape[first] * structure.shape[second]:
        raise ValueError(
            f"the 'gevd' start needs two modes of size at least {rank} and a third of size at least 2, "
            f"but the shape is {structure.shape}; use 'svd' or 'random'"
        )
    bases, core = dominant_subspaces(problem.data, [max(rank, 2)] * structure.order, rng)
    core = np.moveaxis(core, (first, second), (0, 1))[:rank, :rank]
    if core.shape[:2] != (rank, rank):
        raise ValueError(f"the 'gevd' start needs multilinear rank {rank} in two modes; use 'svd' or 'random'")
    vectors = _pencil_vectors(core.reshape(rank, rank, -1), structure.sizes if structure.shared_modes else None)
    others = [mode for mode in range(structure.order) if mode not in (first, second)]
    factors = {first: np.linalg.pinv(vectors).T @ bases[first][:rank]}
    separated = np.tensordot(vectors, core, 1)  # row r is component r's outer product over the other modes
    for axis, mode in enumerate([second, *others], start=1):
        unfolded = np.moveaxis(separated, axis, 1).reshape(rank, separated.shape[axis], -1)
        factors[mode] = np.linalg.svd(unfolded, full_matrices=False)[0][:, :, 0] @ bases[mode][: unfolded.shape[1]]
    leaders = np.cumsum(structure.sizes) - 1
    blocks = [factors[n][leaders] if n in structure.shared_modes else factors[n] for n in range(structure.order)]
    gram, rhs = problem.equations(structure.expand_all(blocks), second)
    blocks[second] = gram.minimizer(rhs, blocks[second])
    return blocks


def _pencil_vectors(slices: Array, sizes: tuple[int, ...] | None) -> Array:
    """Rows that separate the components in the first mode, from the two dominant combinations of the slices."""
    rank = len(slices)
    weights = np.linalg.svd(slices.reshape(rank * rank, -1), full_matrices=False)[2][:2].conj()
    if len(weights) < 2:
        return np.eye(rank)
    pencil = slices @ weights.T
    values, vectors = scipy.linalg.eig(pencil[..., 1].T, pencil[..., 0].T)
    vectors = vectors.T
    if not np.iscomplexobj(slices):  # a conjugate pair spans a real plane
        vectors = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    return vectors if sizes is None else vectors[_grouped(np.nan_to_num(values), sizes)]


def _grouped(values: Array, sizes: tuple[int, ...]) -> Array:
    """An order of the eigenvalues in which each term has a tight cluster: a term of rank L repeats one L times."""
    left, groups = np.arange(len(values)), {}
    for term in np.argsort(sizes)[::-1]:
        distances = np.abs(values[left, None] - values[left])
        nearest = np.argsort(distances, axis=1)[:, : sizes[term]]
        groups[term] = left[nearest[np.take_along_axis(distances, nearest, axis=1)[:, -1].argmin()]]
        left = np.setdiff1d(left, groups[term])
    return np.concatenate([groups[term] for term in range(len(sizes))])


STARTS: dict[str, Callable[[Problem, np.random.Generator], list[Array]]] = {
    "random": _normal,
    "uniform": _uniform,
    "orthogonal": _orthogonal,
    "svd": _svd,
    "gevd": _gevd,
}


def start_blocks(problem: Problem, kind: str, rng: np.random.Generator) -> Factors:
    """The blocks of a start of this kind, of about the tensor's size."""
    if kind not in STARTS:
        raise ValueError(f"unknown start {kind!r} for init; choose from {', '.join(STARTS)}, or give a model")
    blocks = STARTS[kind](problem, rng)
    blocks = [np.abs(block) if n in problem.constraints.nonnegative else block for n, block in enumerate(blocks)]
    for mode, given in problem.fixed_blocks.items():
        units = problem.data.units
        rows = given if units is None else given / units.slices[mode]
        blocks[mode] = rows / np.abs(rows).max(axis=1, keepdims=True)
    if kind == "gevd":
        return blocks
    size = np.linalg.norm(gauge.component_norms(problem.structure.expand_all(blocks)))
    blocks = [block / size ** (1 / len(blocks)) for block in blocks]
    return _aligned(problem, blocks) if problem.constraints.ridge else blocks


def _aligned(problem: Problem, blocks: Factors) -> Factors:
    """A sweep without the ridge, which would remove components that do not yet resemble the tensor."""
    return (
        problem.under(ridge=0.0).point(blocks).sweep(lambda mode, equations, block: equations.minimizer(block)).blocks
    )


def redrawn(point: ModelPoint, terms: Sequence[int], rng: np.random.Generator) -> ModelPoint:
    """The point with a fresh random start for these terms."""
    structure, blocks = point.problem.structure, list(start_blocks(point.problem, "random", rng))
    for mode, block in enumerate(blocks):
        owners = np.arange(len(block)) if mode in structure.shared_modes else structure.term_of
        blocks[mode] = np.where(np.isin(owners, terms)[:, None], block, point.blocks[mode])
    return point.problem.balanced_point(blocks)
