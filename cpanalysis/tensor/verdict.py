"""What a user can keep of a fit whose components diverge, and how it will go on.

The verdict on a tensor's point, in words.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import floor, log10
from typing import Any

import numpy as np

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.spectra import Spectrum
from cpanalysis.model import Model
from cpanalysis.source import Source
from cpanalysis.tensor.components import about_removal, about_vanishing, components
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.intake import labelled
from cpanalysis.tensor.limit import WIDEST_SPREAD, DriftLaw, Limit
from cpanalysis.tensor.point import is_on_course
from cpanalysis.tensor.posing import model_of
from cpanalysis.tensor.search import Located
from cpanalysis.wording import listing, speed, supported, sweeps
from cpsolvers.engine import SWEEPS, Groups, canonical

# A forecast lists so many decades of the excess.
_DECADES = 4


@dataclass(frozen=True)
class Milestone:
    """A stage on the way to the limit."""

    excess: float
    """f - f_inf, for the tensor scaled to unit norm."""
    relative_error: float
    sweeps: float
    """Those that it takes to get there: from the fit if that is on course, and otherwise in all."""
    largest_norm: float
    """That of a component by then, relative to the tensor's."""


@dataclass(frozen=True, eq=False)
class LimitModel:
    """The tensor that a diverging fit tends to, which no model of that rank attains (Stegeman 2012).

    Attributes:
        model: That tensor as an ordinary model of a higher rank. The components that converge come first. The rest are
            the terms of the groups, which mean something only as a sum.
        converging: The components that converge and can be interpreted, or None if there are none.
        components: Their numbers in the fit.
        groups: The numbers of the components that diverge together.
        relative_error: That of the limit.
        multipliers: For each group, how fast f rises as a model moves away from the limit. That all are positive
            proves that the divergence is real. They are zero if the limit fits exactly.
        excess: f - f_inf of the model that was given or, without one, of the fit, for the tensor at unit norm.
        on_course: Whether that model already moves at the pace of the law. If not, nothing is forecast from it.
        milestones: The forecast for the next decades of the excess.

    Example:
        >>> tensor = np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)
        >>> cpa.analyze(tensor, 2, starts=1).limit.groups
        ((0, 1),)
    """

    model: Model
    converging: Model | None
    components: tuple[int, ...]
    groups: Groups
    relative_error: float
    multipliers: tuple[float, ...]
    excess: float
    on_course: bool
    milestones: tuple[Milestone, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the factors, as plain values."""
        return {
            "relative_error": self.relative_error,
            "groups": [list(group) for group in self.groups],
            "converging": list(self.components),
            "models": [model.metadata for model in (self.model, self.converging) if model],
            "multipliers": list(self.multipliers),
            "excess": self.excess,
            "on_course": self.on_course,
            "milestones": [vars(milestone) for milestone in self.milestones],
        }


def limit_model(located: Located, source: Source | None) -> LimitModel | None:
    local, law = located.local, located.local.law
    if (limit := local.limit) is None or not limit.groups:
        return None
    ordinary = sorted(set(range(limit.plain.structure.rank)).difference(*limit.groups))

    plain, factors = limit.plain, limit.point.factors
    single = plain.at_rank(1).structure
    terms = [canonical(single, [f[[term]] for f in factors], plain.constraints) for term in range(len(factors[0]))]

    def first(count: int) -> Model:
        """The model of so many terms, in their order."""
        problem = plain.under(nonnegative=()).at_rank(count)
        point = problem.point([np.vstack(rows) for rows in zip(*terms[:count])])
        return labelled(model_of(point, relative_error=point.relative_error), source)

    excess = max(((located.given or located.run).relative_error ** 2 - limit.relative_error**2) / 2, 1e-300)
    on_course = law.constant is not None and (
        located.start is None or is_on_course(located.start, SWEEPS[local.base], law, limit)
    )
    return LimitModel(
        first(len(terms)),
        first(len(ordinary)) if ordinary else None,
        tuple(ordinary),
        limit.groups,
        limit.relative_error,
        tuple(limit.multipliers.tolist()),
        excess,
        on_course,
        _milestones(limit, law, excess if on_course else np.inf) if isinstance(law, DriftLaw) else (),
    )


def _milestones(limit: Limit, law: DriftLaw, start: float) -> tuple[Milestone, ...]:
    settled = max(1000, law.age_with_spreads_below(WIDEST_SPREAD))  # the law says little of earlier sweeps
    first = floor(log10(min(start / 2, law.error_at(settled))))
    found = []
    for excess in (10.0**power for power in range(first, first - _DECADES, -1)):
        norm = float(limit.model_at(law.spreads_at(law.age(excess))).component_norms.max())
        error = (limit.relative_error**2 + 2 * excess) ** 0.5
        found.append(Milestone(excess, error, law.iterations_to(excess, start), norm))
    return tuple(found)


_LISTED = 4


def with_rate(located: Located, spectrum: Spectrum, others: Mapping[str, Rate]) -> str:
    local = located.local
    first = f"{_place(local.law)} {SWEEPS[local.base].title} converges to it {speed(spectrum.rho, spectrum.error)}."
    varies = "The rate varies along the continuum, so other starts have other rates." * bool(local.law.dimension)
    rivals = [
        f"{local.others[name]} converges {speed(rate.rho, rate.error or 0.0)}."
        if rate.rho is not None
        else f"{local.others[name]} has a rate of its own; base={name!r} (--base {name}) analyzes it."
        for name, rate in others.items()
    ]
    return " ".join(filter(None, (first, varies, *rivals, about_removal(local.point), _starts(located))))


def _place(law: Law) -> str:
    if not law.dimension:
        return "x* is a minimum."
    return f"x* lies on a continuum of minima, of dimension {law.dimension}, so the data do not determine the factors."


def without_jacobian(located: Located, limit: LimitModel | None) -> str:
    """At a point where no one Jacobian gives the rate."""
    local, law, title = located.local, located.local.law, SWEEPS[located.local.base].title
    if limit is not None:
        return _about_limit(located, limit, title)
    if law.kind is LawKind.POWER:
        constant = "C" if law.constant is None else f"{law.constant:.4g}"
        return (
            f"x* is a quartic minimum: f rises only as the fourth power of the distance along a valley. {title} has no "
            f"linear rate here. Its excess f - f* falls as {constant} / k^2 in k sweeps, so each further digit of the "
            f"loadings needs a hundred times the sweeps so far. {_starts(located)}"
        ).rstrip()
    if law.kind is not LawKind.UNKNOWN and local.singular:
        count = int(local.singular.undecided.sum())
        kink = f"It is a kink: at {count} of the loadings, both the value and the slope of f are zero."
        return f"{_place(law)} {kink} {title} converges to it {_speeds(law)}. {_starts(located)}".rstrip()
    if local.kind is PointKind.DEGENERATE and (removal := about_removal(local.point)):
        return f"No rate: the point is degenerate. {removal}"
    if vanished := about_vanishing(local.point):
        return f"No rate. {vanished}"
    if local.diverging:
        return f"No rate: {law.note}.{_no_minimum(located)}"
    return f"No rate: {law.note}{f'; {located.run.status.message}' * (local.kind is PointKind.NOT_STATIONARY)}."


def _speeds(law: Law) -> str:
    if law.rho_range is None:
        return "superlinearly"
    low, high = (supported(rho, None, 4) for rho in law.rho_range)
    if law.rho is not None:
        return f"with factor {high} from every side that was tried: {sweeps(law.rho)} sweeps per digit"
    pace = " to ".join(map(sweeps, law.rho_range))
    return f"with a factor from {low} to {high}, depending on the side from which it comes: {pace} sweeps per digit"


def _about_limit(located: Located, limit: LimitModel, title: str) -> str:
    law, given = located.local.law, located.given
    names = " and ".join(", ".join(map(str, group)) for group in limit.groups)
    several = f", in {len(limit.groups)} groups" * (len(limit.groups) > 1)
    error = (given or located.run).relative_error
    text = (
        f"Components {names} diverge{several}: they grow without bound while cancelling each other. The relative "
        f"error falls towards {limit.relative_error:.8g}, a limit that is no model of this rank; "
        f"{'the given model' if given else 'this fit'} is {error - limit.relative_error:.2g} above it. "
    )
    if law.constant is None:
        text += f"There is no law: {law.note}. "
    else:
        text += (
            f"{title} has no linear rate here. Its excess f - f_inf falls as {law.constant:.4g} / k in k sweeps, so "
            "each further digit of the fit needs ten times the sweeps so far. "
        )
    if limit.components:
        text += f"{components(limit.components, 'converges', 'converge')} and can be interpreted; "
        text += f"{'each' if several else 'the'} group means something only as a sum."
    else:
        text += f"No component converges: {'each' if several else 'the'} group means something only as a sum."
    return text + _no_minimum(located)


def _no_minimum(located: Located) -> str:
    starts = located.searched.starts
    return f" None of {starts} starts found a minimum." if starts > 1 and not located.searched.minima else ""


def _starts(located: Located) -> str:
    found = located.searched
    if found.starts == 1:
        return ""
    others = [minimum for minimum in found.minima if minimum.run is not located.run]
    text = f"It is the best minimum found: {found.agreed} of {found.starts} starts reached it"
    text += "." if found.agreed else ", but redrawing a component did."
    elsewhere = sum(minimum.count for minimum in others)
    if others:
        name, figures = "relative error", [f"{minimum.relative_error:.6g}" for minimum in others]
        if located.run.deviance is not None:
            name, figures = "deviance", [f"{minimum.run.deviance:.8g}" for minimum in others]
        how = f"{elsewhere} reached" if elsewhere else "Redrawing components led to"
        text += f" {how} other local minima, with {name} {listing(figures, _LISTED)}."
    if unfinished := found.starts - found.agreed - elsewhere:
        text += f" {unfinished} diverged or did not finish."
    if found.diverging:
        least = found.diverging.relative_error if found.limit_error is None else found.limit_error
        text += (
            f" Fits whose components diverge go lower, to {least:.6g}, so this minimum is "
            "only local and a best fit of this rank seems not to exist."
        )
    return text
