"""What a user can keep of a fit whose components diverge, and how it will go on."""

from dataclasses import dataclass, field
from math import floor, log10
from typing import Any

import numpy as np

from cpanalysis.fitting.intake import labelled
from cpanalysis.fitting.locate import Located
from cpanalysis.fitting.setup import model_of
from cpanalysis.model import Model
from cpanalysis.source import Source
from cpanalysis.tensors.drift import DriftLaw
from cpanalysis.tensors.limit import WIDEST_SPREAD, Limit
from cpanalysis.tensors.singular import is_on_course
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
