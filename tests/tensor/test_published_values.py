"""The figures of De Sterck and He, recomputed in double precision, to their printed digits."""

from functools import cache

import numpy as np
import pytest

import cpanalysis as cpa
import cptheory
from cpanalysis.gallery.matlab import matlab_normals

C = (0.5, 0.7, 0.9)


@cache
def paper(c):
    return cpa.analyze(cpa.gallery.paper_tensor(c), 3)


def printed(text):
    """Equal to this decimal number within half a unit of its last digit."""
    return pytest.approx(float(text), abs=0.5001 * 10.0 ** -len(text.partition(".")[2]), rel=0)


def test_matlabs_first_normals():
    assert matlab_normals(5) == pytest.approx([0.53766714, 1.83388501, -2.25884686, 0.86217332, 0.31876524], abs=5e-9)


@pytest.mark.parametrize(
    ("c", "texts"),
    [
        (0.5, ("1.958386678", "0.0378076049", "22.7555", "0.6879293", "0.441367", "7.387", "0.16692", "0.8421")),
        (0.7, ("2.275145292", "0.0509167252", "123.157", "0.9054572", "0.692522", "31.21", "-0.06002", "0.9530")),
        (0.9, ("2.748303297", "0.0740476894", "3715.12", "0.9914762", "0.907676", "601.0", "-0.15083", "0.9958")),
    ],
)
def test_the_three_problems(c, texts):
    a, norm = paper(c), np.linalg.norm(cpa.gallery.paper_tensor(c))
    singular = np.linalg.svd(np.eye(450) - a.jacobian.toarray(), compute_uv=False)
    computed = (
        norm,
        (norm * a.relative_error) ** 2 / 2,
        a.condition_number,
        a.rho,
        a.rates["saa1-als"].rho,
        singular[0] / singular[-7],
        a.field_of_values["euclidean"].box.left,
        a.field_of_values["energy"].rho_box,
    )
    assert computed == tuple(map(printed, texts))
    assert a.run.gradient_norm <= 1e-13
    assert a.conjectures.real_leading_eigenvalue and a.conjectures.closed_form_optimal


def test_the_euclidean_bound_exists_only_for_the_mildest_problem():
    field = paper(0.5).field_of_values["euclidean"]
    assert (field.rho_box, field.rho) == (printed("0.9014"), printed("0.8971"))
    for c in (0.7, 0.9):
        field = paper(c).field_of_values["euclidean"]
        assert (field.rho, field.rho_box) == (None, None)
        assert "origin" in field.note


@pytest.mark.parametrize(
    ("method", "rates"),
    [
        ("saa2-als", (0.38543, 0.60706, 0.87204)),
        ("sngmresr1-als", (0.48987, 0.74081, 0.95675)),
        ("sngmresr2-als", (0.48122, 0.70194, 0.90049)),
        ("sngmres0-als", (0.55892, 0.84416, 0.98495)),
        ("sngmres1-als", (0.41940, 0.69849, 0.95291)),
    ],
)
def test_off_grid_optima_match_or_beat_the_best_known(method, rates):
    for c, known in zip(C, rates):
        assert paper(c).rates[method].rho <= known + 5e-6


@pytest.mark.parametrize(
    ("scheme", "rates", "betas"),
    [
        ("saa1", ("0.4543", "0.7057", "0.9180"), ([0.30], [0.55], [0.85])),
        ("saa2", ("0.4257", "0.6784", "0.9129"), ([0.45, -0.05], [0.80, -0.10], [0.95, -0.05])),
        ("sngmresr1", ("0.4947", "0.7646", "0.9594"), ([0.15], [0.35], [0.65])),  # the paper prints 0.9593
        ("sngmresr2", ("0.4947", "0.7198", "0.9208"), ([0.15, 0], [0.20, 0.10], [0.35, 0.20])),
        ("sngmres0", ("0.5631", "0.8460", "0.9851"), ([0.40], [0.65], [0.75])),
        ("sngmres1", ("0.4434", "0.6994", "0.9537"), ([0.30, 0.10], [0.80, 0.25], [0.75, 0.55])),  # prints 0.9573
    ],
)
def test_table_s1(scheme, rates, betas):
    for c, rate, beta in zip(C, rates, betas):
        found = cptheory.grid_search(paper(c).eigenvalues, scheme, neutral=6)
        assert (found.rho, found.beta) == (printed(rate), pytest.approx(beta, abs=1e-12))


def test_table_s2():
    """The paper's rows for steepest descent follow from its own kappa-bar, which for c > 0.5 is not ours."""
    table = {
        "sd": ("0.9158", "0.9838", "0.9995"),
        "saa1-sd-short": ("0.7904", "0.9102", "0.9839"),
        "saa1-sd": ("0.7597", "0.8964", "0.9814"),
        "sngmresr1-sd": ("0.6534", "0.8351", "0.9682"),  # the paper prints 0.6543
    }
    for name, texts in table.items():
        assert paper(0.5).rates[name].rho == printed(texts[0])
        assert cptheory.steepest_descent_table(1, 3837.90)[name].rho == printed(texts[2])
        if name != "sd":  # 122.9 / 124.9 is 0.9840
            assert cptheory.steepest_descent_table(1, 123.90)[name].rho == printed(texts[1])
    assert paper(0.7).rates["sd"].rho == printed("0.9839")
    for c, als, accelerated in zip(C, ("0.6879", "0.9055", "0.9915"), (0.4413, 0.6926, 0.9078)):
        assert paper(c).rho == printed(als)
        assert paper(c).rates["saa1-als"].rho == pytest.approx(accelerated, abs=2e-4)


@pytest.mark.parametrize(
    ("c", "lower", "upper", "printed_upper"),
    [(0.5, "0.4839", "0.6443", 0.6533), (0.7, "0.7355", "0.9119", 0.9120), (0.9, "0.9548", "0.9973", 0.99735)],
)
def test_table_s3(c, lower, upper, printed_upper):
    bounds = cptheory.sngmresr1_bounds(paper(c).eigenvalues)
    assert (bounds.lower, bounds.upper) == (printed(lower), printed(upper))
    assert bounds.lower < paper(c).rates["sngmresr1-als"].rho < bounds.upper <= printed_upper


@pytest.mark.parametrize("c", C)
def test_measured_rates_bear_out_the_predictions(c):
    runs = paper(c).runs
    assert runs["als"].measured == pytest.approx(paper(c).rho, abs=0.005)
    assert runs["saa1-als"].measured == pytest.approx(runs["saa1-als"].predicted, abs=0.02)


def test_the_counterexample_is_reported_as_one():
    a = cpa.analyze(cpa.gallery.counterexample(), 1)
    assert a.relative_error == printed("0.76128257")
    assert (a.eigenvalues[0].real, a.eigenvalues[0].imag) == (printed("0.3449543"), printed("0.1403922"))
    assert not a.conjectures.real_leading_eigenvalue and not a.conjectures.closed_form_optimal
    assert a.conjectures.closed_form_rho == printed("0.20781")
    assert (a.rates["saa1-als"].rho, a.rates["saa1-als"].beta) == (printed("0.31794"), (printed("0.115"),))
    assert "Conjecture 3.1 fails" in str(a)


@pytest.mark.parametrize(
    ("name", "rank", "texts"),
    [
        ("claus.mat", 3, ("0.02504852", "112.743", "0.9271733", "0.73014", "0.9647")),
        ("brod.mat", 2, ("0.48671076", "208.313", "0.9408326", "0.75676", "0.9710")),
    ],
)
def test_real_data(samples, name, rank, texts):
    a = cpa.analyze(cpa.load(samples / name), rank)
    fields = a.field_of_values
    computed = (a.relative_error, a.condition_number, a.rho, a.rates["saa1-als"].rho, fields["energy"].rho_box)
    assert computed == tuple(map(printed, texts))
    assert fields["euclidean"].rho is None


def test_real_data_with_missing_entries(samples):
    a = cpa.analyze(cpa.load(samples / "sugar.mat"), 2)
    assert (a.run.missing, a.relative_error, a.rho) == (4288, printed("0.09562569"), printed("0.9933806"))
