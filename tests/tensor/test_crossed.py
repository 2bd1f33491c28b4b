"""Tiny problems that cross the losses, constraints, weights, storage and base maps, through to the report."""

import json
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
from reference import full
from sampling import seeds

SHAPES = ((3, 3, 2), (4, 3, 3), (5, 4, 3), (3, 2, 2, 2))
CHOICES = {
    "loss": ("squares", "squares", "poisson"),
    "constraint": ("none", "nonnegative", "nonnegative", "some modes", "ridge", "nonnegative ridge", "fixed modes"),
    "weights": ("none", "none", "uneven", "missing", "both"),
    "storage": ("dense", "dense", "fortran", "sparse", "complex"),
    "base": ("als", "als", "emals", "mu", "hals", "ahals", "bgd"),
    "given": ("rank", "model"),
}
# Pictures cost more than all the rest, so only one problem in so many has its page drawn.
PAGE_EVERY = 50
# Differences of this relative length give the eigenvalues of a step to about the second figure.
DIFFERENCE = 1e-6
ACCURACY = 2e-4


@dataclass(frozen=True)
class Case:
    loss: str
    constraint: str
    weights: str
    storage: str
    base: str
    given: str

    @property
    def is_valid(self):
        """Whether the manual allows the combination."""
        is_counts = self.loss == "poisson"
        # A given model that the multiplicative update is to continue is taken as nonnegative.
        is_implied = self.base == "mu" and self.given == "model" and self.constraint in ("none", "ridge")
        is_positive = is_counts or is_implied or self.constraint.startswith("nonnegative")
        faults = [
            self.storage == "sparse" and self.weights != "none",
            self.storage == "complex" and (is_positive or self.constraint == "some modes"),
            self.base == "mu" and not is_positive,
            is_counts and self.constraint == "some modes",
            is_counts and "ridge" in self.constraint,
            is_counts and self.base not in ("als", "mu"),
        ]
        return not any(faults)


def cases(rng):
    while True:
        yield Case(**{name: str(rng.choice(values)) for name, values in CHOICES.items()})


def problem_of(case, rng):
    """The arguments and the keywords of `analyze`."""
    shape = SHAPES[rng.integers(len(SHAPES))]
    rank = int(rng.choice([1, 2, 2, 2]))
    factors = [rng.random((size, rank)) ** 2 + 0.05 for size in shape]
    if case.storage == "complex":
        factors = [factor * np.exp(1j * rng.random(factor.shape)) for factor in factors]
    clean = full(factors)
    if case.loss == "poisson":
        clean = np.abs(clean) * rng.choice([3, 30]) / np.abs(clean).mean()
        tensor = rng.poisson(clean).astype(factors[0].dtype)
    else:
        tensor = clean * (1 + rng.choice([0.01, 0.1]) * rng.standard_normal(shape))
    start = [factor * (1 + 0.1 * rng.random(factor.shape)) for factor in factors]

    keywords = {"loss": case.loss, "base": case.base, "starts": 1}
    if case.constraint.startswith("nonnegative"):
        keywords["nonnegative"] = True
    if case.constraint == "some modes":
        keywords["nonnegative"] = (0, 2)
    if "ridge" in case.constraint:
        keywords["ridge"] = 10 ** rng.uniform(-4, -2)
    if case.constraint == "fixed modes":
        keywords["fixed_modes"] = (1,)
    if case.weights in ("uneven", "both"):
        keywords["weights"] = np.exp(rng.choice([0.5, 2]) * rng.standard_normal(shape))
    if case.weights in ("missing", "both"):
        tensor.flat[rng.choice(tensor.size, 2, replace=False)] = np.nan

    if case.storage == "fortran":
        tensor = np.asfortranarray(tensor)
    if case.storage == "sparse":
        tensor = coo_array(tensor)
    if case.given == "model":
        return (tensor, start), keywords
    if case.constraint == "fixed modes":
        keywords["init"] = start
    return (tensor, rank), keywords


def eigenvalues_by_differences(analysis, is_bounded):
    """Those of the real step. Under bounds no entry may cross zero."""
    x = analysis.x
    length = DIFFERENCE * np.abs(x).max()
    columns = []
    for entry, unit in zip(x, np.eye(len(x))):
        up = down = length
        if is_bounded and abs(entry) < length:
            up = length / 100
            down = 0
        change = analysis.step(x + up * unit, analysis.base) - analysis.step(x - down * unit, analysis.base)
        columns.append(change / (up + down))
    return np.linalg.eigvals(columns)


def check_rate(analysis, fields):
    """No run contradicts the base map's law, and rho is the largest eigenvalue of the step that is not neutral."""
    assert not fields["runs"].get(analysis.base, {}).get("contradicts")
    assert not (fields["law_run"] or {}).get("contradicts")
    if fields["rho"] is None or fields["spectrum"] is None:
        return
    values = eigenvalues_by_differences(analysis, is_bounded=bool(fields["settings"]["nonnegative"]))
    allowed = ACCURACY + (fields["rates"][analysis.base]["error"] or 0)
    moving = values[np.abs(values - 1) > ACCURACY]
    assert np.abs(moving).max(initial=0) <= fields["rho"] + allowed
    assert np.abs(np.abs(values) - fields["rho"]).min() <= allowed


@pytest.mark.parametrize("seed", seeds(4))
def test_a_valid_combination_has_a_report_with_the_right_rate(seed, tmp_path):
    rng = np.random.default_rng(seed)
    case = next(case for case in cases(rng) if case.is_valid)
    print(case)
    arguments, keywords = problem_of(case, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        analysis = cpa.analyze(*arguments, **keywords)
        fields = analysis.to_dict()
        json.dumps(fields, allow_nan=False)
        assert analysis.verdict == fields["verdict"]
        assert fields["headline"].split()[0] in str(analysis)
        if seed % PAGE_EVERY == PAGE_EVERY - 1:
            assert analysis.write_report(tmp_path).stat().st_size
    check_rate(analysis, fields)


@pytest.mark.parametrize("seed", seeds(8))
def test_an_invalid_combination_is_refused_by_name(seed):
    rng = np.random.default_rng(seed)
    case = next(case for case in cases(rng) if not case.is_valid)
    print(case)
    arguments, keywords = problem_of(case, rng)
    with pytest.raises(ValueError, match=r"(?i)sparse|complex|nonnegative|poisson"):
        cpa.analyze(*arguments, **keywords)


def test_multiplicative_updates_do_not_take_a_complex_model_as_nonnegative():
    case = Case("squares", "none", "missing", "complex", "mu", "model")
    arguments, keywords = problem_of(case, np.random.default_rng(0))
    with pytest.raises(ValueError, match="nonnegative"):
        cpa.analyze(*arguments, **keywords)
