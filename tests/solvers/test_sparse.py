"""Sparse tensors give what their dense copies give, and stay sparse where those could not exist."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array

import cpanalysis as cpa
import reference
from cpsolvers import compiled
from cpsolvers.data.intake import as_data
from cpsolvers.engine import FAMILIES
from cpsolvers.model.curvature import Hessian
from kernel_choice import selected


def thinned(tensor, share=0.4):
    return np.nan_to_num(reference.with_holes(tensor, share))


DENSE = thinned(reference.SPARSE_LOADINGS) * (np.arange(7) != 3)[:, None]
SPARSE = coo_array(DENSE)


@pytest.mark.parametrize("kernels", compiled.CHOICES)
@given(st.integers(0, 10**6), st.lists(st.integers(1, 9), min_size=2, max_size=5), st.integers(1, 40), st.booleans())
def test_contractions_with_unsorted_and_repeated_indices(kernels, seed, shape, rank, is_complex):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(count := rng.integers(1, 200)) * (1 + 2j if is_complex else 1)
    array = coo_array((values, tuple(rng.integers(size, size=count) for size in shape)), tuple(shape))
    rows = [rng.standard_normal((rank, size)) * (2 - 1j if is_complex else 1) for size in shape]
    with selected(kernels):
        sparse, dense = as_data(array), as_data(array.toarray())
        for work in (
            lambda data: np.hstack([data.mttkrp(rows, mode) for mode in range(len(shape))]),
            lambda data: data.pair(rows, len(shape) - 1, 0),
            lambda data: data.multiply([factor[:3] for factor in rows]),
            lambda data: data.multiply([*(factor[:3] for factor in rows[:-1]), None]),
            lambda data: data.residual_term(data.coupling(rows)).row(
                0, {n: rows[n][::-1] for n in range(1, min(3, len(shape)))}
            ),
            lambda data: data.residual_norm(rows),
        ):
            np.testing.assert_allclose(work(sparse), work(dense), rtol=1e-9, atol=1e-9)
    assert array.nnz == count  # the user's array is left as it was


@pytest.mark.parametrize("method", [family.examples[0] for family in FAMILIES])
def test_every_family_makes_the_same_iterates(method):
    tensors, options = ((abs(SPARSE), abs(DENSE)), {"nonnegative": True}) if method == "mu" else ((SPARSE, DENSE), {})
    sparse, dense = (cpa.fit(tensor, 2, method, tol=0, max_iter=4, **options) for tensor in tensors)
    np.testing.assert_allclose(sparse.history.objective, dense.history.objective, rtol=1e-7)
    np.testing.assert_allclose(sparse.model.full(), dense.model.full(), atol=1e-5)


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("constraints", [{}, {"nonnegative": True}, {"ridge": 1e-2}], ids=str)
def test_the_same_rates(constraints, route):
    sparse, dense = (cpa.analyze(tensor, 2, starts=1, route=route, **constraints) for tensor in (SPARSE, DENSE))
    assert sparse.condition_number == pytest.approx(dense.condition_number)
    assert sparse.diagnosis.core_consistency == pytest.approx(dense.diagnosis.core_consistency)
    for method in ("als", "hals", "saa1-als", "sher-als", "gn-cg-const", "sd"):
        assert sparse.rates[method].rho == pytest.approx(dense.rates[method].rho, abs=1e-7)
    assert sparse.runs["als"].measured == pytest.approx(dense.rho, abs=0.01)


@pytest.mark.parametrize("name", ["order 4", "complex", "complex blocks"])
def test_the_hessian_of_other_models(name):
    tensor, rank = reference.PROBLEMS[name]
    sparse, dense = (Hessian(reference.point_of(t, rank)) for t in (coo_array(thinned(tensor)), thinned(tensor)))
    np.testing.assert_allclose(sparse.apply(np.eye(sparse.structure.unknowns)), dense.dense(), atol=1e-13)
    np.testing.assert_allclose(sparse.dense(), dense.dense(), atol=1e-13)


def test_a_shape_whose_product_overflows():
    """A small dense tensor, scattered among empty slices, keeps its rate. A pair of modes would take 1.6 GB."""
    small, rng = cpa.gallery.collinear((4,) * 5, 2, 0.5), np.random.default_rng(0)
    places = [rng.permutation(10_000)[index] for index in np.nonzero(small)]
    huge = coo_array((small.ravel(), tuple(places)), (10_000,) * 5)
    tracemalloc.start()
    try:
        a = cpa.analyze(huge, 2, starts=1)
        found, peak = (a.rho, a.relative_error, a.diagnosis.core_consistency), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    b = cpa.analyze(small, 2)
    assert found == pytest.approx((b.rho, b.relative_error, b.diagnosis.core_consistency))
    assert peak < 400e6


def test_an_exact_fit_among_many_zeros_is_seen_to_be_exact():
    array = coo_array((reference.exact().ravel(), np.nonzero(reference.exact())), (300, 200, 100))
    assert cpa.fit(array, 2, tol=1e-14).relative_error < 1e-13


def of_pyttb():
    import pyttb

    return pyttb.sptensor(np.transpose(SPARSE.coords), SPARSE.data[:, None], SPARSE.shape)


def of_pydata(kind="COO"):
    import sparse

    return getattr(sparse, kind).from_numpy(DENSE)


def compressed_of_pydata():
    """Numba takes seconds to compile the conversion from this format."""
    return of_pydata("GCXS")


@pytest.mark.parametrize("make", [of_pyttb, of_pydata, pytest.param(compressed_of_pydata, marks=pytest.mark.survey)])
def test_the_sparse_tensors_of_other_libraries(make):
    a = cpa.analyze(make(), 2, starts=1)
    assert a._problem.data.is_sparse and a.relative_error == pytest.approx(cpa.fit(DENSE, 2).relative_error)


def test_other_calls():
    expected = cpa.fit(DENSE, 2).relative_error
    assert cpa.multistart(SPARSE, 2, 2).best.relative_error == pytest.approx(expected)
    assert cpa.compare(SPARSE, 2, ["als"], 1).entries[0].run.relative_error == pytest.approx(expected)
    scans = (cpa.scan_ranks(tensor, [2], starts=1).rows[0].split_half for tensor in (SPARSE, DENSE))
    assert next(scans) == pytest.approx(next(scans))
    matrix = coo_array((10 * DENSE[0]).round().astype(int))
    assert cpa.fit(matrix.tocsr(), 1).relative_error == pytest.approx(cpa.fit(matrix.toarray(), 1).relative_error)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, np.nan], {}, r"NaN entry, first at index \(1, 2, 0\)"),
        ([1, np.inf], {}, r"infinite entry \(inf\), first at index \(1, 2, 0\)"),
        ([0, 0.0], {}, "all zero"),
        ([1, 2.0], {"mask": np.ones((2, 3, 2), bool)}, "sparse tensor cannot take a mask"),
    ],
)
def test_what_cannot_be_sparse_is_refused_by_name(values, options, message):
    with pytest.raises(ValueError, match=message):
        cpa.fit(coo_array((values, ([0, 1], [0, 2], [1, 0])), (2, 3, 2)), 1, **options)


def test_files_stay_sparse_where_that_is_much_the_cheaper(tmp_path):
    lines = [f"{i + 1} {j + 1} {k + 1} {value!r}" for i, j, k, value in zip(*SPARSE.coords, SPARSE.data.tolist())]
    small, large, table = (tmp_path / name for name in ("small.tns", "large.tns", "counts.csv"))
    small.write_text("\n".join(lines))
    large.write_text("\n".join([*lines, "300 200 100 0"]))
    assert isinstance(cpa.load(large), np.ndarray) and isinstance(cpa.load(small, sparse=True), coo_array)
    np.testing.assert_array_equal(cpa.load(small, sparse=True).toarray(), DENSE)
    runs = [cpa.fit(path, 2) for path in (small, large)]
    assert ["kept sparse" in run.source.describe() for run in runs] == [False, True]
    assert runs[0].relative_error == pytest.approx(runs[1].relative_error)
    assert "kept sparse" not in cpa.fit(large, 1, max_iter=0, mask=np.ones((300, 200, 100), bool)).source.describe()
    table.write_text("who,what,when,count\na,x,p,1\nb,y,q,2\na,y,q,3\n")
    np.testing.assert_array_equal(
        cpa.load(table, mode_columns="1,2,3", sparse=True).toarray(),
        np.nan_to_num(cpa.load(table, mode_columns="1,2,3")),
    )
    small.write_text("1 1 1 2\n2 2 2 NaN\n")
    with pytest.raises(ValueError, match="line 2: a sparse array cannot hold a missing"):
        cpa.load(small, sparse=True)


def test_the_summary_of_a_large_problem_leaves_out_what_is_dear_and_says_so(monkeypatch):
    monkeypatch.setattr("cpanalysis.engine.iteration._DEAR_PRODUCT", 0)
    analysis = cpa.analyze(cpa.gallery.collinear((6, 5, 4), 2, 0.5), 2, starts=1)
    fields = analysis.to_dict()
    assert "--all-runs" in fields["rates"]["sor-als"]["note"] and "--all-runs" in fields["runs"]["sor-als"]["note"]
    assert "--all-runs" in fields["field_of_values"]["energy"]["note"] and "sor-als" not in analysis._study.known_rates
    assert analysis.rates["sor-als"].rho < fields["rates"]["als"]["rho"]
