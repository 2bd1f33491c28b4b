"""Evidence on whether a model has more components than its tensor supports.

Why a fit is slow or untrustworthy, in figures and in plain words. Components and modes count from 0.
"""

from dataclasses import asdict, dataclass
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.rates import per_digit
from cpanalysis.tensor.components import about_divergence, components
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.exact_fit import analyze_model
from cpanalysis.tensor.iteration import TensorIteration
from cpanalysis.tensor.limit import Limit
from cpanalysis.tensor.run import solve
from cpanalysis.tensor.search import GivenModel, Located, Search
from cpanalysis.tensor.uncertainty import badly_fitted_slices
from cpanalysis.wording import listing, sweeps
from cpsolvers import Als, Status
from cpsolvers.engine import SWEEPS, Auto, ModelPoint, Problem, Stopping, congruence, diverging_terms, squared_row_norms

_LARGEST_CORE, _COSTLIEST_CORE = 10**6, 10**10
# A factor whose columns are dependent to this degree makes a core of rounding errors and amplified noise.
_DEPENDENT = 1e-4


def core_consistency(point: ModelPoint) -> float | None:
    """100 (1 - |G - I|^2 / R) for the least-squares Tucker core G on the model's factors (Bro and Kiers 2003).

    Missing entries are filled in from the model.
    """
    structure, data = point.problem.structure, point.problem.data
    if data.loss != "squares" or point.problem.constraints.fixed:
        return None
    if structure.shared_modes or structure.order < 3 or structure.rank**structure.order > _LARGEST_CORE:
        return None
    if data.is_sparse and data.stored * structure.rank ** (structure.order - 1) > _COSTLIEST_CORE:
        return None
    if any(np.linalg.matrix_rank(factor, rtol=_DEPENDENT) < structure.rank for factor in point.factors):
        return None
    inverses = [np.linalg.pinv(factor.T) for factor in point.factors]
    excess = data.multiply(inverses) - data.multiply_model(point.factors, inverses)
    return float(100 * (1 - np.linalg.norm(excess) ** 2 / structure.rank))


def noise_gain(problem: Problem, error: float) -> float:
    """The most by which one more component lowers a squared relative error that is all white noise.

    The best rank-1 fit to such noise, of variance s^2, has a squared norm below s^2 (sum of the roots of the sizes)^2.
    """
    structure, data = problem.structure, problem.data
    if data.loss != "squares":
        return 0.0
    freedom = data.size - data.missing - structure.rank * (sum(structure.shape) - structure.order + 1)
    return error**2 * float(np.sqrt(structure.shape).sum()) ** 2 / freedom if freedom > data.size / 4 else 0.0


def excess_rank(point: ModelPoint, kind: PointKind, *, doubtful: bool) -> str:
    """The evidence that the rank is too high, if there is any. A `doubtful` or weak component earns a further fit.

    Low core consistency and divergence are none: data that are not trilinear show them at every rank.
    """
    problem, (cosines, norms) = point.problem, congruence(point)
    if kind is PointKind.NOT_STATIONARY or problem.constraints.ridge or problem.constraints.fixed or not norms.any():
        return ""
    if vanished := np.flatnonzero(norms < 1e-7).tolist():
        return f"{components(vanished, 'has', 'have').lower()} vanished"
    if kind is PointKind.DEGENERATE and point.relative_error < 1e-7:
        return "one component fewer fits exactly too" if _fewer_would_do(point) else ""
    if problem.structure.shared_modes or len(norms) < 2 or point.relative_error < 1e-7:
        return ""
    noise, own = noise_gain(problem, point.relative_error), norms**2 / np.linalg.pinv(cosines).diagonal()
    if not noise or not (doubtful or own.min() < 3 * noise):
        return ""
    # Drop a diverging component, or the one whose loss the others make up for best.
    lower = _error_without(point, [int(own.argmin()), *diverging_terms(point, suspected=True)][-1])
    if 0 <= lower**2 - point.relative_error**2 < noise:
        return f"with one component fewer the error is {lower:.6g}, so the last gains no more than it would on noise"
    return ""


def _fewer_would_do(point: ModelPoint) -> bool:
    """For an exact fit. That it is not unique proves nothing: neither are Strassen's seven products."""
    problem = point.problem
    if problem.structure.shared_modes or problem.structure.rank == 1:
        return False
    search = Search(problem.at_rank(problem.structure.rank - 1), 200, None)
    search.explore("random", 0, 3)
    return any(end.outcome.point.relative_error < 1e-7 for end in search.minima)


def _error_without(point: ModelPoint, term: int) -> float:
    problem = point.problem
    start = problem.at_rank(problem.structure.rank - 1).point([np.delete(b, term, 0) for b in point.blocks])
    end, status, _ = solve(Auto(redraws=0), start, Stopping(1e-6, 20))
    problem.data.forget()
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return float(end.relative_error)


# Sweeps per digit below which there is no slowness to explain.
_SLOW = 3
# A unit column is undetermined if its standard errors have this length: its 95% region then spans some 30 degrees.
_UNDETERMINED = 0.25


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """For a block term model, "component" means term throughout."""

    given: GivenModel | None
    norms: NDArray
    """The norm of each component, relative to the tensor's."""
    congruence: NDArray
    """The cosine between each two components: the product of their cosines in all modes."""
    diverging: tuple[int, ...]
    rank_too_high: bool
    core_consistency: float | None
    """Bro and Kiers's percentage, at balanced factors; None if components diverge or columns are dependent."""
    slowest: NDArray | None
    """Components by modes: the shares of ALS's slowest direction, which sum to 1."""
    findings: tuple[str, ...]
    rho_without_residual: float | None = None
    """ALS's rate if this model fitted exactly: what collinearity alone costs. None under constraints."""

    def to_dict(self) -> dict[str, Any]:
        return {
            name: np.asarray(v).tolist() if isinstance(v, np.ndarray | tuple) else v for name, v in asdict(self).items()
        }


def diagnose(located: Located, mode_names: list[str], labels: Any, errors: list[NDArray] | None) -> Diagnosis:
    """`labels` are those of a `Source`, and `errors` the standard errors of the loadings, if they are known."""
    point, kind = located.local.point, located.local.kind
    cosines, norms = congruence(point)
    diverging = located.local.diverging
    consistency = None if diverging else core_consistency(point)
    excess = excess_rank(point, kind, doubtful=consistency is None or consistency < 80)
    iteration = located.local.regime.iteration
    shares = _shares(iteration) if iteration and iteration.spectrum.rho > 1e-6 else None
    ideal = analyze_model(located.run).rho if kind is PointKind.MINIMUM and not point.problem.constraints else None
    findings = [
        located.given and _about_given(located.given, kind, point),
        diverging and about_divergence(point, diverging, certain=True),
        diverging and _about_certificate(located.local.limit),
        excess and f"The rank looks too high: {excess}.",
        _about_zeros(point, SWEEPS[located.local.base].is_interior),
        ideal is not None and _about_cause(located.local.regime.iteration_of(Als()).spectrum.rho, ideal, point),
        shares is not None and _about_slowest(shares, mode_names, SWEEPS[located.local.base].title),
        not diverging and _about_congruence(cosines),
        consistency is not None and _about_consistency(consistency),
        errors and _about_undetermined(errors, mode_names),
        kind is not PointKind.NOT_STATIONARY and _about_slices(point, mode_names, labels),
    ]
    texts = tuple(finding for finding in findings if isinstance(finding, str) and finding)
    return Diagnosis(located.given, norms, cosines, tuple(diverging), bool(excess), consistency, shares, texts, ideal)


def _shares(iteration: TensorIteration) -> NDArray:
    linear, vector = iteration.linear, iteration.spectrum.leading.vector
    structure = linear.structure
    columns = []
    for mode, parts in enumerate(linear.unpack(np.array([vector.real, vector.imag]))):
        squares = squared_row_norms(parts).sum(axis=0)
        columns.append(squares if mode in structure.shared_modes else structure.sums @ squares)
    return np.transpose(columns) / np.sum(columns)


def _about_given(given: GivenModel, kind: PointKind, point: ModelPoint) -> str:
    looks = ""
    if given.looks_nonnegative:
        modes = point.problem.constraints.nonnegative
        where = "" if len(modes) == len(point.blocks) else f" in mode(s) {', '.join(map(str, modes))}"
        looks = (
            f"The given model looks nonnegative{where}, so it was analyzed as such: nonnegative=True "
            "(--nonnegative) asks for that, and nonnegative=False (--no-nonnegative) lets its loadings go negative. "
        )
    if given.converged:
        return f"{looks}The given model was converged: its factors are within {given.distance:.1g} (relative) of x*."
    if given.distance == 0:
        return f"{looks}The given model is not converged: its scale-free gradient is {given.gradient_norm:.2g}."
    goal = "to x*" if kind in (PointKind.MINIMUM, PointKind.KINK) else "without reaching a proper minimum"
    return (
        f"{looks}The given model was not converged: polishing moved its factors by {given.distance:.2g} (relative) "
        f"{goal}, and its relative error from {given.relative_error:.8g} to {point.relative_error:.8g}."
    )


def _about_certificate(limit: Limit | None) -> str:
    if limit is None:
        return ""
    if limit.is_exact:
        return "The divergence is real: the limit model fits the tensor exactly."
    slopes = " and ".join(f"{value:.2g}" for value in limit.multipliers)
    return (
        f"The divergence is real: every model of this rank near the limit fits worse, as the multiplier of "
        f"{'each' if len(limit.groups) > 1 else 'the'} group is positive ({slopes})."
    )


def _about_zeros(point: ModelPoint, is_interior: bool) -> str:
    if not (modes := point.problem.constraints.nonnegative):
        return ""
    zeros = ", ".join(f"{(point.blocks[mode] == 0).sum()} in mode {mode}" for mode in modes)
    rest = (
        "The iteration only approaches them, each at its own rate" if is_interior else "Rates are those of the others"
    )
    return f"Loadings held at zero: {zeros}. {rest}."


def _about_undetermined(errors: list[NDArray], mode_names: list[str]) -> str:
    lengths = np.array([np.linalg.norm(each, axis=0) for each in errors])
    if not (terms := np.flatnonzero(lengths.max(axis=0) > _UNDETERMINED).tolist()):
        return ""
    worst = mode_names[int(lengths.max(axis=1).argmax())]
    return (
        f"{components(terms)} hardly determined by the data: in {worst}, the standard errors of a column add up to "
        f"{lengths.max():.0%} of its length."
    )


def _about_slices(point: ModelPoint, mode_names: list[str], labels: Any) -> str:
    def named(mode: int, index: int, ratio: float) -> str:
        label = f"= {labels[mode][index]}" if labels and labels[mode] else f"at index {index}"
        return f"{mode_names[mode]} {label} ({ratio:.1f} times)"

    if not (slices := badly_fitted_slices(point)):
        return ""
    return f"Some slices have a far larger residual than is typical: {listing(starmap(named, slices), 5)}."


def _about_consistency(consistency: float) -> str:
    if consistency >= 50:
        return f"Core consistency is {consistency:.1f}%."
    return (
        f"Core consistency is {f'{consistency:.0f}%' if consistency >= 0 else 'negative'}: components interact, as "
        "they do when the data are not quite multilinear, or when there are too many. A scan of ranks tells more."
    )


def _about_cause(rho: float, ideal: float, point: ModelPoint) -> str:
    actual, alone = per_digit(rho), per_digit(ideal)
    if actual is None or alone is None or actual < _SLOW:
        return ""
    data = point.problem.data
    rest = "misfit" + (" and weights" if data.weights is not None else " and missing entries" * bool(data.missing))
    if alone >= 2 / 3 * actual:
        cause = "Collinearity of the components is what slows ALS"
    else:
        cause = f"ALS is slowed {'by both collinearity and' if alone >= actual / 3 else 'mostly by'} {rest}"
    return f"{cause}: if this model fitted exactly, a digit would take {sweeps(ideal)} sweeps, against {sweeps(rho)}."


def _about_slowest(shares: NDArray, mode_names: list[str], title: str) -> str:
    def main(values: NDArray, names: list[str]) -> str:
        order = np.argsort(-values)
        count = min(4, 1 + int(np.searchsorted(np.cumsum(values[order]), 0.85)))
        return ", ".join(f"{names[k]} ({values[k]:.0%})" for k in order[:count])

    components = main(shares.sum(axis=1), [f"component {k}" for k in range(len(shares))])
    return (
        f"{title}'s slowest direction lies mostly in {components}; by mode, in {main(shares.sum(axis=0), mode_names)}."
    )


def _about_congruence(cosines: NDArray) -> str:
    if len(cosines) < 2:
        return ""
    first, second = np.triu_indices(len(cosines), 1)
    worst = np.abs(cosines[first, second]).argmax()
    value = cosines[first[worst], second[worst]]
    text = f"The closest components are {first[worst]} and {second[worst]}, with congruence {value:.3f}"
    if value < -0.85:
        return text + ": they largely cancel each other, so do not interpret them one by one."
    return text + "."
