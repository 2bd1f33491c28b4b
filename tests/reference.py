"""Slow, plain versions of what the library computes, written from the definitions, and small test problems."""

import string
from dataclasses import dataclass

import numpy as np
import pytest

import cpanalysis as cpa
from cpanalysis.tensor.posing import pose, start_point
from cpsolvers import Als


def full(factors):
    letters = string.ascii_lowercase[: len(factors)]
    return np.einsum(",".join(f"{letter}z" for letter in letters) + "->" + letters, *factors)


def contract(tensor, factors, keep):
    """The tensor times the conjugate I x R factors of the modes not kept; the component comes first."""
    letters = string.ascii_lowercase[: tensor.ndim]
    others = [n for n in range(tensor.ndim) if n not in keep]
    inputs = [letters, "z", *(f"{letters[n]}z" for n in others)]
    operands = [tensor, np.ones(factors[0].shape[1]), *(factors[n].conj() for n in others)]
    return np.einsum(",".join(inputs) + "->z" + "".join(letters[n] for n in keep), *operands)


def gradient(tensor, factors):
    residual = np.nan_to_num(full(factors) - tensor)
    return [contract(residual, factors, (n,)).T for n in range(tensor.ndim)]


def als_sweep(tensor, factors):
    """One least-squares problem per row, over the observed entries."""
    factors = [factor.copy() for factor in factors]
    rank = factors[0].shape[1]
    for n in range(tensor.ndim):
        design = full([f for m, f in enumerate(factors) if m != n] + [np.eye(rank)]).reshape(-1, rank)
        for i, row in enumerate(np.moveaxis(tensor, n, 0).reshape(tensor.shape[n], -1)):
            factors[n][i] = np.linalg.lstsq(design[~np.isnan(row)], row[~np.isnan(row)])[0]
    return factors


def flatten(factors):
    return np.concatenate([factor.ravel(order="F") for factor in factors]).view(float)


def unflatten(x, like):
    parts = np.split(np.ascontiguousarray(x).view(like[0].dtype), np.cumsum([factor.size for factor in like])[:-1])
    return [part.reshape(factor.shape, order="F") for part, factor in zip(parts, like)]


def differences(function, x, step=1e-5):
    """The Jacobian by central differences."""
    h = step * np.abs(x).max()
    return np.transpose([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


def with_holes(tensor, share=0.15, seed=0):
    return np.where(np.random.default_rng(seed).random(tensor.shape) < share, np.nan, tensor)


def point_of(tensor, rank, seed=1):
    """A random iterate of the unit-norm problem."""
    return start_point(pose(tensor, rank).problem, "random", seed)


def exact(shape=(4, 5, 6), rank=2, seed=3):
    return cpa.gallery.random_cp(shape, rank, seed=seed)


def _problems():
    make, terms = cpa.gallery, cpa.BlockTerms
    real = make.collinear((6, 7, 5), 2, 0.6, seed=1)
    blocks = make.block_terms((6, 7, 5), (2, 1), noise=0.05, seed=4)
    return {
        "real": (real, 2),
        "order 4": (make.collinear((4, 3, 5, 6), 2, 0.5, seed=2), 2),
        "complex": (make.random_cp((5, 4, 6), 3, entries="complex", noise=0.1, seed=3), 3),
        "missing": (with_holes(real), 2),
        "blocks": (blocks, terms((2, 1))),
        "complex blocks": (make.block_terms((5, 6, 4), (2, 2), entries="complex", noise=0.05, seed=5), terms((2, 2))),
        "complex missing blocks": (
            with_holes(make.block_terms((6, 6, 5), (2, 1), entries="complex", noise=0.05, seed=6), 0.1),
            terms((2, 1)),
        ),
    }


PROBLEMS = _problems()
"""Small noisy tensors of every kind, each with its rank."""


def _sparse_loadings():
    rng = np.random.default_rng(5)
    factors = [np.maximum(rng.standard_normal((size, 2)) + 0.6, 0) for size in (8, 7, 6)]
    return full(factors) + 0.2 * rng.standard_normal((8, 7, 6))


SPARSE_LOADINGS = _sparse_loadings()
"""A noisy tensor of rank 2 whose best nonnegative model has zeros."""


def projected_gradient(tensor, run):
    """The norm of the gradient of the unit-norm problem, without what a constraint holds back."""
    scale = np.linalg.norm(np.nan_to_num(tensor))
    factors = [factor / scale ** (1 / tensor.ndim) for factor in run.factors]
    slopes = [slope + run.ridge * factor for slope, factor in zip(gradient(tensor / scale, factors), factors)]
    for mode in run.nonnegative:
        slopes[mode] = np.where(factors[mode] > 0, slopes[mode], np.minimum(slopes[mode], 0))
    return np.linalg.norm(flatten(slopes))


def tensorly_tensor(name):
    """One of the real tensors that TensorLy ships."""
    from tensorly import datasets

    return np.asarray({"covid": datasets.load_covid19_serology, "il2": datasets.load_IL2data}[name]().tensor, float)


def unit(tensor):
    return tensor / np.linalg.norm(tensor)


def normal_start(shape, rank, seed):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((length, rank)) for length in shape]


def surveyed(*values):
    """A case of a parametrized test that only the long surveys run."""
    return pytest.param(*values, marks=pytest.mark.survey)


@dataclass(frozen=True)
class Reordered(Als):
    """ALS that takes the modes in another order."""

    order: tuple[int, ...]

    def modes(self, problem):
        return self.order
