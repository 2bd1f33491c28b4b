"""Why a fit is slow or untrustworthy, in figures and in plain words.

The diagnosis says what the rates do not: whether components diverge, whether the rank is too high,
and where the slowness lies. Components and modes count from 0.
"""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.parts import Parts, whole
from cpanalysis.engine.rates import per_digit
from cpanalysis.engine.regimes import Regime
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.components import about_divergence, components
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.effort import Allowance
from cpanalysis.tensor.exact_fit import analyze_model
from cpanalysis.tensor.given import GivenModel
from cpanalysis.tensor.iteration import TensorIteration
from cpanalysis.tensor.limit import Limit
from cpanalysis.tensor.next_steps import about_preprocessing
from cpanalysis.tensor.run import solve
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.slices import (
    CLOSE_FIT,
    about_bad_slices,
    about_dominant_samples,
    about_projected_samples,
    has_few_entries,
    leverage,
    residual_unit,
    slice_fits,
)
from cpanalysis.tensor.smooth import SmoothMinimum
from cpanalysis.tensor.uncertainty import NoErrors, Uncertainty
from cpanalysis.wording import sweeps
from cpsolvers import Als
from cpsolvers.engine import (
    Auto,
    ModelPoint,
    Problem,
    Stopping,
    congruence,
    diverging_terms,
    require_time,
    squared_row_norms,
    time_share,
)

# Under a time limit, a finding that needs work of its own gets this share of what is left.
_SHARE = 0.3

# A Tucker core is formed if it has at most so many entries and, from a sparse tensor, flops.
_LARGEST_CORE = 10**6
_COSTLIEST_CORE = 10**10
# A factor whose columns are dependent to this degree makes a core of rounding errors and amplified noise.
_DEPENDENT = 1e-4
# Below this core consistency, it is worth a further fit to test the rank.
_DOUBTFUL_CONSISTENCY = 80
# Below this one, the components are said to interact.
_LOW_CONSISTENCY = 50
# It is worth that fit too if a component adds less than so many times what it would gain on noise.
_WEAK = 3
# The effort for that fit. One that is cut short has too high an error, and so never shows an excess falsely.
_RANK_BUDGET = 0.4

# Below this rate, the slowest direction is that of rounding errors.
_LEAST_RHO = 1e-6
# Below so many sweeps per digit, there is no slowness to explain.
_SLOW = 3
# The slowest direction is described by at most so many parts, which hold this share of it.
_MOST_PARTS = 4
_MAIN_SHARE = 0.85
# Components with a congruence below this largely cancel each other.
_CANCELLING = -0.85
# A unit column is undetermined if its standard errors have this length: its 95% region then spans
# some 30 degrees.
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
    leverage: tuple[NDArray, ...] = ()
    """For each mode, the pull of each slice on the model, from 0 to 1."""
    residuals: tuple[NDArray, ...] = ()
    """For each mode, each slice's root mean square residual, with any weights. Empty for a very large tensor."""

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        for name in ("leverage", "residuals"):
            fields[name] = [of_mode.tolist() for of_mode in fields[name]]
        for name, value in fields.items():
            if isinstance(value, np.ndarray | tuple):
                fields[name] = np.asarray(value).tolist()
        return fields


def diagnose(
    search: Search, regime: Regime, errors: Uncertainty | NoErrors, invocation: Invocation, parts: Parts
) -> Diagnosis:
    """That of a search's point.

    Each finding that needs a fit or a spectrum of its own is one of the `parts`, and may be left out alone.
    """
    local = search.local
    point = local.point
    source = search.posed.source
    mode_names = list(source.mode_names) if source else [f"mode {mode}" for mode in range(len(point.blocks))]
    cosines, norms = congruence(point)
    consistency = None if local.diverging else core_consistency(point)
    excess = parts.attempt("diagnosis.rank_too_high", partial(_excess_rank, search, consistency), always=True)

    findings = []
    if search.given is not None:
        findings.append(_about_given(search.given, local.kind, point))
    if local.diverging:
        findings.append(about_divergence(point, local.diverging, certain=local.limit is not None))
        findings.append(_about_certificate(local.limit))
    if excess:
        findings.append(f"The rank looks too high: {excess}.")
    findings.append(_about_zeros(point, local.base_map.is_interior))

    ideal = None
    shares = None
    if isinstance(regime, SmoothMinimum):
        if local.kind is PointKind.MINIMUM and not point.problem.constraints:
            cause = parts.attempt("diagnosis.rho_without_residual", partial(_cause, search, regime), share=_SHARE)
            ideal, about_cause = cause or (None, "")
            findings.append(about_cause)
        if regime.rho > _LEAST_RHO:
            shares = parts.attempt("diagnosis.slowest", partial(_slowest_shares, regime.iteration), always=True)
        if shares is not None:
            findings.append(_about_slowest(shares, mode_names, local.base_map.title))

    if not local.diverging:
        findings.append(_about_congruence(cosines))
    if consistency is not None:
        findings.append(_about_consistency(consistency))
    if isinstance(errors, Uncertainty):
        findings.append(_about_undetermined(errors.loadings, mode_names))
    fits = slice_fits(point) if has_few_entries(point) else []
    if local.kind is not PointKind.NOT_STATIONARY:
        findings.append(about_projected_samples(point, search.posed.usual_residual, source))
        findings.append(about_bad_slices(point, fits, source))
        if not local.diverging:
            findings.append(about_dominant_samples(point, source))
    findings.append(errors.caution)

    findings = [finding for finding in findings if finding]
    trial = partial(about_preprocessing, search, regime.law.rho, invocation)
    preprocessing = parts.attempt("diagnosis.preprocessing", trial, share=_SHARE, always=True)
    if preprocessing:  # it offers a way out, so it follows the main finding
        findings.insert(1, preprocessing)
    return Diagnosis(
        given=search.given,
        norms=norms,
        congruence=cosines,
        diverging=tuple(local.diverging),
        rank_too_high=bool(excess),
        core_consistency=consistency,
        slowest=shares,
        findings=tuple(findings),
        rho_without_residual=ideal,
        leverage=tuple(leverage(point, mode) for mode in range(len(point.blocks))),
        residuals=tuple(residual_unit(point) * fit.residual for fit in fits),
    )


# Evidence on whether the model has more components than its tensor supports.


def core_consistency(point: ModelPoint) -> float | None:
    """100 (1 - |G - I|^2 / R) for the least-squares Tucker core G on the model's factors.

    This is the diagnostic of Bro and Kiers (2003). Missing entries are filled in from the model.
    """
    structure = point.problem.structure
    data = point.problem.data
    rank = structure.rank
    if not data.loss.is_least_squares or point.problem.constraints.fixed:
        return None
    if structure.shared_modes or structure.order < 3 or rank**structure.order > _LARGEST_CORE:
        return None
    if data.is_sparse and data.stored * rank ** (structure.order - 1) > _COSTLIEST_CORE:
        return None
    if any(np.linalg.matrix_rank(factor, rtol=_DEPENDENT) < rank for factor in point.factors):
        return None
    excess = data.core_change(point.factors)
    if excess is None:
        return None
    return float(100 * (1 - np.linalg.norm(excess) ** 2 / rank))


def noise_gain(problem: Problem, error: float) -> float:
    """The most by which one more component lowers a squared relative error that is all white noise.

    The best rank-1 fit to such noise, of variance s^2, has a squared norm below s^2 times the square
    of the sum of the roots of the sizes. The gain is 0 where that bound says nothing.
    """
    structure = problem.structure
    data = problem.data
    parameters = structure.rank * (sum(structure.shape) - structure.order + 1)
    freedom = data.size - data.missing - parameters
    if not data.loss.is_least_squares or freedom <= data.size / 4:
        return 0.0
    return error**2 * float(np.sqrt(structure.shape).sum()) ** 2 / freedom


def _excess_rank(search: Search, consistency: float | None) -> str:
    """The evidence that the rank is too high, if there is any.

    Low core consistency and divergence are none, since data that are not trilinear show them at every
    rank. They only earn a further fit, as a weak component does.
    """
    point = search.local.point
    kind = search.local.kind
    problem = point.problem
    cosines, norms = congruence(point)
    if kind is PointKind.NOT_STATIONARY or problem.constraints.ridge or problem.constraints.fixed or not norms.any():
        return ""
    vanished = np.flatnonzero(norms < CLOSE_FIT).tolist()
    if vanished:
        return f"{components(vanished, 'has', 'have').lower()} vanished"
    if problem.structure.shared_modes or len(norms) < 2:
        return ""
    if point.relative_error < CLOSE_FIT:
        if kind is PointKind.DEGENERATE and _fewer_fit_exactly(search):
            return "one component fewer fits exactly too"
        return ""

    noise = noise_gain(problem, point.relative_error)
    irreplaceable = norms**2 / np.linalg.pinv(cosines).diagonal()  # what the others cannot make up for
    is_doubtful = consistency is None or consistency < _DOUBTFUL_CONSISTENCY
    if not noise or not (is_doubtful or irreplaceable.min() < _WEAK * noise):
        return ""
    suspects = diverging_terms(point, suspected=True)
    lower = _error_without(point, suspects[-1] if suspects else int(irreplaceable.argmin()))
    if 0 <= lower**2 - point.relative_error**2 < noise:
        return f"with one component fewer the error is {lower:.6g}, so the last gains no more than it would on noise"
    return ""


def _fewer_fit_exactly(search: Search) -> bool:
    """That an exact fit is not unique proves nothing: neither are Strassen's seven products."""
    require_time()
    rank = search.posed.problem.structure.rank
    with time_share(_SHARE):
        ends = search.at_rank(rank - 1, max_iter=200, budget=_RANK_BUDGET).explore()
    return any(end.point.relative_error < CLOSE_FIT for end in ends.minima)


def _error_without(point: ModelPoint, term: int) -> float:
    """The relative error after one term is dropped, and the others have briefly made up for it."""
    problem = point.problem
    blocks = [np.delete(block, term, 0) for block in point.blocks]
    start = problem.at_rank(problem.structure.rank - 1).point(blocks)
    with time_share(_SHARE):
        effort = Allowance(start.problem, _RANK_BUDGET).whole
        end = whole(solve(Auto(redraws=0), start, Stopping(tol=1e-6, max_iter=20, max_effort=effort))).point
    problem.data.forget()
    return float(end.relative_error)


def _cause(search: Search, regime: SmoothMinimum) -> tuple[float | None, str]:
    """ALS's rate if the model fitted exactly, and what that says of its slowness."""
    ideal = analyze_model(search.posed.equilibrated(search.run.model)).rho
    return ideal, _about_cause(regime.iteration_of(Als()).spectrum.rho, ideal, search.local.point)


def _slowest_shares(iteration: TensorIteration) -> NDArray:
    """Components by modes: the shares of the slowest direction's squared norm."""
    structure = iteration.linear.structure
    vector = iteration.spectrum.leading.vector
    columns = []
    for mode, parts in enumerate(iteration.linear.unpack(np.array([vector.real, vector.imag]))):
        squares = squared_row_norms(parts).sum(axis=0)
        columns.append(squares if mode in structure.shared_modes else structure.sums @ squares)
    return np.transpose(columns) / np.sum(columns)


# The findings. Each function returns "" if it has nothing to say.


def _about_given(given: GivenModel, kind: PointKind, point: ModelPoint) -> str:
    if given.converged:
        text = f"The given model was converged: its factors are within {given.distance:.1g} (relative) of x*."
    elif given.distance == 0:
        text = f"The given model is not converged: its scale-free gradient is {given.gradient_norm:.2g}."
    else:
        goal = "to x*" if kind in (PointKind.MINIMUM, PointKind.KINK) else "without reaching a proper minimum"
        text = (
            f"The given model was not converged: running it on moved its factors by {given.distance:.2g} (relative) "
            f"{goal}, and its relative error from {given.relative_error:.8g} to {point.relative_error:.8g}."
        )
    if not given.looks_nonnegative:
        return text
    modes = point.problem.constraints.nonnegative
    where = "" if len(modes) == len(point.blocks) else f" in mode(s) {', '.join(map(str, modes))}"
    return (
        f"The given model looks nonnegative{where}, so it was analyzed as such: nonnegative=True "
        f"(--nonnegative) asks for that, and nonnegative=False (--no-nonnegative) lets its loadings go negative. {text}"
    )


def _about_certificate(limit: Limit | None) -> str:
    if limit is None:
        return ""
    if limit.is_exact:
        return "The divergence is real: the limit model fits the tensor exactly."
    which = "each" if len(limit.groups) > 1 else "the"
    slopes = " and ".join(f"{value:.2g}" for value in limit.multipliers)
    return (
        "The divergence is real: every model of this rank near the limit fits worse, "
        f"as the multiplier of {which} group is positive ({slopes})."
    )


def _about_zeros(point: ModelPoint, is_interior: bool) -> str:
    modes = point.problem.constraints.nonnegative
    if not modes:
        return ""
    zeros = ", ".join(f"{(point.blocks[mode] == 0).sum()} in mode {mode}" for mode in modes)
    if is_interior:
        return f"Loadings held at zero: {zeros}. The iteration only approaches them, each at its own rate."
    return f"Loadings held at zero: {zeros}. Rates are those of the others."


def _about_cause(rho: float, ideal: float | None, point: ModelPoint) -> str:
    """Collinearity is the cause if it alone costs two thirds of the sweeps, and no cause below a third."""
    actual = per_digit(rho)
    alone = per_digit(ideal)
    if ideal is None or alone is None or actual is None or actual < _SLOW:
        return ""
    data = point.problem.data
    misfit = "misfit"
    if data.weights is not None:
        misfit += " and weights"
    elif data.missing:
        misfit += " and missing entries"

    if alone >= 2 / 3 * actual:
        cause = "Collinearity of the components is what slows ALS"
    elif alone >= actual / 3:
        cause = f"ALS is slowed by both collinearity and {misfit}"
    else:
        cause = f"ALS is slowed mostly by {misfit}"
    return f"{cause}: if this model fitted exactly, a digit would take {sweeps(ideal)} sweeps, against {sweeps(rho)}."


def _about_slowest(shares: NDArray, mode_names: list[str], title: str) -> str:
    by_component = _main_parts(shares.sum(axis=1), [f"component {k}" for k in range(len(shares))])
    by_mode = _main_parts(shares.sum(axis=0), mode_names)
    return f"{title}'s slowest direction lies mostly in {by_component}; by mode, in {by_mode}."


def _main_parts(shares: NDArray, names: list[str]) -> str:
    order = np.argsort(-shares)
    needed = 1 + int(np.searchsorted(np.cumsum(shares[order]), _MAIN_SHARE))
    return ", ".join(f"{names[k]} ({shares[k]:.0%})" for k in order[: min(_MOST_PARTS, needed)])


def _about_congruence(cosines: NDArray) -> str:
    if len(cosines) < 2:
        return ""
    first, second = np.triu_indices(len(cosines), 1)
    closest = np.abs(cosines[first, second]).argmax()
    value = cosines[first[closest], second[closest]]
    text = f"The closest components are {first[closest]} and {second[closest]}, with congruence {value:.3f}"
    if value < _CANCELLING:
        return f"{text}: they largely cancel each other, so do not interpret them one by one."
    return f"{text}."


def _about_consistency(consistency: float) -> str:
    if consistency >= _LOW_CONSISTENCY:
        return f"Core consistency is {consistency:.1f}%."
    value = f"{consistency:.0f}%" if consistency >= 0 else "negative"
    return (
        f"Core consistency is {value}: components interact, as they do when the data are not quite "
        "multilinear, or when there are too many. A scan of ranks tells more."
    )


def _about_undetermined(errors: list[NDArray], mode_names: list[str]) -> str:
    lengths = np.array([np.linalg.norm(np.nan_to_num(each), axis=0) for each in errors])
    terms = np.flatnonzero(lengths.max(axis=0) > _UNDETERMINED).tolist()
    if not terms:
        return ""
    worst = mode_names[int(lengths.max(axis=1).argmax())]
    return (
        f"{components(terms)} hardly determined by the data: in {worst}, "
        f"the standard errors of a column add up to {lengths.max():.0%} of its length."
    )
