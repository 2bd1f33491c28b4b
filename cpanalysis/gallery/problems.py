"""The test tensors of the five papers. Each is a function of its arguments and its seed alone."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from numpy.typing import NDArray

from cpanalysis.gallery.matlab import matlab_normals
from cpsolvers.engine import full, gaussian, positive_integer, require

MITCHELL_CLASSES = {1: (20, 3, 0), 2: (20, 5, 1), 3: (50, 3, 0), 4: (50, 5, 1), 5: (100, 3, 0), 6: (100, 5, 1)}
"""Size, rank and noise level of each class in Table 2 of Mitchell, Ye and De Sterck."""


def _collinear(
    normals: Callable[[tuple[int, ...]], NDArray], shape: tuple[int, ...], rank: int, c: float, noise: Sequence[float]
) -> NDArray:
    require(positive_integer(rank, "rank") <= min(shape), "rank", f"at most the smallest size, {min(shape)}", rank)
    require(c < 1 and 1 + (rank - 1) * c > 0, "the collinearity c", "below 1 and above -1 / (rank - 1)", c)
    require(len(noise) == 2 and all(0 <= level < 100 for level in noise), "noise", "two percentages", noise)
    mixing = np.linalg.cholesky(c + (1 - c) * np.eye(rank)).T
    tensor = full([(np.linalg.qr(normals((size, rank)))[0] @ mixing).T for size in shape])
    for level, proportional in zip(noise, (False, True)):
        errors = normals(shape) * (tensor if proportional else 1)
        if level:
            tensor = tensor + np.linalg.norm(tensor) / np.linalg.norm(errors) / np.sqrt(100 / level - 1) * errors
    return np.ascontiguousarray(tensor)


def collinear(shape: Sequence[int], rank: int, c: float, *, noise: Sequence[float] = (1, 1), seed: int = 0) -> NDArray:
    """Unit components whose inner products are all `c` in every mode, plus noise.

    `noise` holds the percentages l1 of homoscedastic and l2 of heteroscedastic noise.
    """
    return _collinear(np.random.default_rng(seed).standard_normal, tuple(shape), rank, c, noise)


def paper_tensor(c: float = 0.5, *, seed: int = 0) -> NDArray:
    """De Sterck and He's own 50 x 50 x 50 collinear tensor of rank 3, drawn from MATLAB's random stream."""
    stream, drawn = matlab_normals(3 * 50 * 3 + 2 * 50**3, seed), 0

    def normals(shape: tuple[int, ...]) -> NDArray:
        nonlocal drawn
        drawn += prod(shape)
        return stream[drawn - prod(shape) : drawn].reshape(shape, order="F")

    return _collinear(normals, (50, 50, 50), 3, c, (1, 1))


def mitchell_class(number: int, *, seed: int = 0) -> NDArray:
    """A tensor of one of the six collinear classes (c = 0.9) of Mitchell, Ye and De Sterck."""
    require(number in MITCHELL_CLASSES, "the class", "one of 1 to 6", number)
    size, rank, noise = MITCHELL_CLASSES[number]
    return collinear((size,) * 3, rank, 0.9, noise=(noise, noise), seed=seed)


def counterexample() -> NDArray:
    """A 3 x 3 x 3 tensor whose best rank-1 fit breaks Conjectures 3.1 and 3.2 of De Sterck and He."""
    slices = [
        [[-1, -2, 0], [2, -3, -3], [-2, -3, -2]],
        [[1, -3, -2], [3, 1, 0], [3, 0, -2]],
        [[1, -3, -2], [3, 0, -1], [3, -2, 3]],
    ]
    return np.array(slices, dtype=float)


def ill_conditioned(
    shape: Sequence[int],
    rank: int,
    *,
    condition: float = 100,
    variance: float = 1e-3,
    seed: int = 0,
    modes: Sequence[int] | None = None,
) -> NDArray:
    """Gaussian factors with singular values spread from 1 to `condition`, plus Gaussian noise (Ang et al.).

    Given `modes`, only their factors get those singular values.
    """
    require(positive_integer(rank, "rank") <= min(shape), "rank", f"at most the smallest size, {min(shape)}", rank)
    every = range(len(shape))
    is_valid = modes is None or (np.iterable(modes) and all(mode in every for mode in modes))
    require(is_valid, "modes", f"a sequence of modes from 0 to {len(shape) - 1}", modes)
    rng, factors = np.random.default_rng(seed), []
    for mode, size in enumerate(shape):
        u, _, vh = np.linalg.svd(factor := rng.standard_normal((rank, size)), full_matrices=False)
        factors.append(u * np.geomspace(condition, 1, rank) @ vh if modes is None or mode in modes else factor)
    return full(factors) + np.sqrt(variance) * rng.standard_normal(shape)


_ENTRIES: dict[str, Callable[[np.random.Generator, tuple[int, int]], NDArray]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
    "positive": lambda rng, shape: rng.random(shape),
    "complex": lambda rng, shape: gaussian(rng, shape, np.dtype(complex)),
}


def _noisy(tensor: NDArray, noise: float, rng: np.random.Generator) -> NDArray:
    if not noise:
        return tensor
    errors = gaussian(rng, tensor.shape, tensor.dtype)
    errors *= noise * np.linalg.norm(tensor) / np.linalg.norm(errors)
    errors += tensor
    return errors


def random_cp(
    shape: Sequence[int], rank: int, *, entries: str = "gaussian", noise: float = 0, seed: int = 0
) -> NDArray:
    """A tensor from random factors, plus Gaussian noise of relative norm `noise` (Singh et al.).

    `entries` is "gaussian", "uniform" on (-1, 1), "positive" on (0, 1), or "complex" Gaussian.
    """
    return block_terms(shape, (1,) * positive_integer(rank, "rank"), entries=entries, noise=noise, seed=seed)


def block_terms(
    shape: Sequence[int], sizes: Sequence[int], *, entries: str = "gaussian", noise: float = 0, seed: int = 0
) -> NDArray:
    """A sum of random block terms that share the last mode: for order 3, rank-(L_r, L_r, 1) (Sorber et al.)."""
    require(entries in _ENTRIES, "entries", f"one of {', '.join(_ENTRIES)}", entries)
    rng, draw = np.random.default_rng(seed), _ENTRIES[entries]
    factors = [draw(rng, (sum(sizes), size)) for size in shape[:-1]]
    shared = np.repeat(draw(rng, (len(sizes), shape[-1])), sizes, axis=0)
    return _noisy(full([*factors, shared]), noise, rng)


def sorber_complex(*, noise: float = 0, seed: int = 0) -> NDArray:
    """7 x 8 x 9 x 10 of rank 4, with one positive component and three complex ones (Sorber et al., 5.2)."""
    rng = np.random.default_rng(seed)
    factors = [np.vstack([rng.random(size), _ENTRIES["complex"](rng, (3, size))]) for size in (7, 8, 9, 10)]
    return _noisy(full(factors), noise, rng)


def matrix_multiplication(rows: int = 2, inner: int = 2, columns: int = 2) -> NDArray:
    """The tensor T with vec(A B)[k] = sum of T[i, j, k] vec(A)[i] vec(B)[j]. For 2 x 2 its rank is Strassen's 7."""
    deltas = np.einsum("ai,bl,cj->ablcij", np.eye(rows), np.eye(inner), np.eye(columns))
    return deltas.reshape(rows * inner, inner * columns, rows * columns)
