"""The kernels and the dimension tree against einsum."""

import os
import subprocess
import sys
import tracemalloc
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import cpanalysis as cpa
import reference
from cpsolvers.data.intake import as_data
from cpsolvers.model.compression import gaussian
from cpsolvers.storage.threads import slab_threads

shapes = st.lists(st.integers(1, 9), min_size=2, max_size=5).map(tuple)


@given(shapes, st.integers(1, 4), st.sampled_from([float, complex]), st.integers(0, 99))
def test_contractions_in_any_layout(shape, rank, dtype, seed):
    rng = np.random.default_rng(seed)
    layout = rng.permutation(len(shape))
    tensor = gaussian(rng, tuple(np.array(shape)[layout]), np.dtype(dtype)).transpose(np.argsort(layout))
    data, unit = as_data(tensor), tensor / np.linalg.norm(tensor)
    rows = [gaussian(rng, (rank, size), np.dtype(dtype)) for size in shape]
    for mode in rng.integers(len(shape), size=8).tolist():  # replacing factors must invalidate the cache
        expected = reference.contract(unit, [r.T for r in rows], (mode,))
        np.testing.assert_allclose(data.mttkrp(rows, mode), expected, atol=1e-11)
        changed = int(rng.integers(len(shape)))
        rows[changed] = gaussian(rng, rows[changed].shape, np.dtype(dtype))
    factors = [r.T for r in rows]
    for pair in permutations(range(len(shape)), 2):
        np.testing.assert_allclose(data.pair(rows, *pair), reference.contract(unit, factors, pair), atol=1e-11)
    assert data.residual_norm(rows) == pytest.approx(np.linalg.norm(unit - reference.full(factors)))
    product = unit
    for matrix in rows:
        product = np.tensordot(product, matrix, (0, 1))
    np.testing.assert_allclose(data.multiply(rows), product, atol=1e-11)


@pytest.mark.parametrize("shape", [(90, 80, 70), (3, 700, 300), (20, 900, 130), (25, 24, 23, 40)])
def test_threads_give_the_serial_result_and_restore_blas(shape):
    rng = np.random.default_rng(0)
    tensor, rows = rng.standard_normal(shape), [rng.standard_normal((9, size)) for size in shape]
    with threadpool_limits(3):
        with slab_threads():
            data = as_data(tensor)
            shared = [data.fresh().mttkrp(rows, mode) for mode in range(len(shape))]
        assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} == {3}
    for mode, result in enumerate(shared):
        expected = reference.contract(tensor, [r.T for r in rows], (mode,)) / np.linalg.norm(tensor)
        np.testing.assert_allclose(result, expected, atol=1e-11)


@pytest.mark.parametrize("shape", [(40, 41, 42), (12, 13, 14, 15), (5, 60, 50), (6, 7, 6, 7, 6)])
@pytest.mark.parametrize("order", "CF")
def test_at_most_two_passes_per_sweep_or_gradient(shape, order):
    tensor = np.asarray(cpa.gallery.random_cp(shape, 3, noise=0.1), order=order)
    sweeps = cpa.fit(tensor, 3, "als", tol=0, max_iter=40, check_every=40).history.passes
    assert sweeps[-2] - sweeps[0] <= 2 * 39 + 1
    gradients = cpa.fit(tensor, 3, "sd", tol=0, max_iter=10, alpha=1e-6).history.passes
    assert np.diff(gradients).max() <= 2


def test_order_three_needs_three_passes_for_two_sweeps_with_their_gradient():
    passes = cpa.fit(cpa.gallery.random_cp((40, 41, 42), 3), 3, "als", tol=0, max_iter=22).history.passes
    assert passes[22] - passes[2] == 30


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", ["als", "auto"])
def test_the_tensor_is_not_copied(order, method):
    tensor = np.asarray(cpa.gallery.random_cp((130, 120, 110), 2), order=order)
    cpa.fit(tensor[:9, :9, :9], 2)
    tracemalloc.start()
    cpa.fit(tensor, 2, method, max_iter=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * tensor.nbytes


def test_blas_is_restored_when_the_first_of_two_fits_ends_first():
    script = """
import threading, cpanalysis as cpa
from threadpoolctl import threadpool_info
first_in, second_in, first_out = (threading.Event() for _ in range(3))
def fit(reached, awaited):
    cpa.fit(cpa.gallery.counterexample(), 1, callback=lambda _: (reached.set(), awaited.wait()))
threads = [threading.Thread(target=lambda: (fit(first_in, second_in), first_out.set(), threads[1].join())),
           threading.Thread(target=lambda: (first_in.wait(), fit(second_in, first_out)))]
before = [library["num_threads"] for library in threadpool_info()]
[thread.start() for thread in threads[::-1]], [thread.join() for thread in threads]
assert [library["num_threads"] for library in threadpool_info()] == before
"""
    result = subprocess.run([sys.executable, "-c", script], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
    assert result.returncode == 0
