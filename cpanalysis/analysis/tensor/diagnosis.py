"""Why a fit is slow or untrustworthy, in figures and in plain words. Components and modes count from 0."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.fitting.locate import GivenModel
from cpanalysis.linear.verdict import PointKind
from cpsolvers.engine import ModelPoint, cancelling_terms, congruence, diverging_terms, squared_row_norms

_LARGEST_CORE = 10**6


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
    """Bro and Kiers's percentage, at balanced factors; None unless every factor has full column rank."""
    slowest: NDArray | None
    """Components by modes: the shares of ALS's slowest direction, which sum to 1."""
    findings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            name: np.asarray(v).tolist() if isinstance(v, np.ndarray | tuple) else v for name, v in asdict(self).items()
        }


def diagnose(
    point: ModelPoint, kind: PointKind, given: GivenModel | None, slowest: NDArray | None, mode_names: list[str]
) -> Diagnosis:
    """`slowest` is the leading eigenvector of ALS's Jacobian, if there is a rate."""
    cosines, norms = congruence(point)
    diverging = diverging_terms(point)
    if not diverging and kind in (PointKind.DEGENERATE, PointKind.NOT_STATIONARY) and point.relative_error > 1e-9:
        diverging = cancelling_terms(point, -0.99)
    consistency = core_consistency(point)
    excess = _excess_rank(point, kind, norms, None if diverging else consistency)
    shares = None if slowest is None else _shares(point, slowest)
    findings = [
        given and _about_given(given, kind, point.relative_error),
        diverging
        and (
            f"Components {_listed(diverging)} are diverging: they grow (to {norms[diverging].max():.3g} times the "
            "tensor's norm so far) while cancelling each other. A best fit of this rank seems not to exist; "
            "try a lower rank, or other starts."
        ),
        excess and f"The rank looks too high: {excess}.",
        shares is not None and _about_slowest(shares, mode_names),
        not diverging and _about_congruence(cosines),
        consistency is not None and not excess and not diverging and f"Core consistency is {consistency:.1f}%.",
    ]
    texts = tuple(finding for finding in findings if isinstance(finding, str) and finding)
    return Diagnosis(given, norms, cosines, tuple(diverging), bool(excess), consistency, shares, texts)


def core_consistency(point: ModelPoint) -> float | None:
    """100 (1 - |G - I|^2 / R) for the least-squares Tucker core G on the model's factors (Bro and Kiers 2003).

    Missing entries are filled in from the model.
    """
    structure, data = point.problem.structure, point.problem.data
    if structure.shared_modes or structure.order < 3 or structure.rank**structure.order > _LARGEST_CORE:
        return None
    if any(np.linalg.matrix_rank(factor, rtol=1e-7) < structure.rank for factor in point.factors):
        return None
    inverses = [np.linalg.pinv(factor.T) for factor in point.factors]
    excess = data.multiply(inverses) - data.multiply_model(point.factors, inverses)
    return float(100 * (1 - np.linalg.norm(excess) ** 2 / structure.rank))


def _excess_rank(point: ModelPoint, kind: PointKind, norms: NDArray, consistency: float | None) -> str:
    if vanished := np.flatnonzero(norms < 1e-7).tolist():
        return f"component(s) {_listed(vanished)} have vanished"
    if kind is PointKind.DEGENERATE and point.relative_error < 1e-7:
        return "the fit is exact but not unique, so fewer components would probably do"
    if consistency is not None and consistency < 50:
        shown = f"{consistency:.0f}%" if consistency >= 0 else "negative"
        return f"core consistency is {shown}, where a trilinear model of the right rank has close to 100%"
    return ""


def _shares(point: ModelPoint, vector: NDArray) -> NDArray:
    structure = point.problem.structure
    columns = []
    for mode, parts in enumerate(structure.unpack(np.array([vector.real, vector.imag]))):
        squares = squared_row_norms(parts).sum(axis=0)
        columns.append(squares if mode in structure.shared_modes else structure.sums @ squares)
    return np.transpose(columns) / np.sum(columns)


def _about_given(given: GivenModel, kind: PointKind, error: float) -> str:
    if given.converged:
        return f"The given model was converged: its factors are within {given.distance:.1g} (relative) of x*."
    if given.distance == 0:
        return f"The given model is not converged: its scale-free gradient is {given.gradient_norm:.2g}."
    goal = "to x*" if kind is PointKind.MINIMUM else "without reaching a proper minimum"
    return (
        f"The given model was not converged: polishing moved its factors by {given.distance:.2g} (relative) "
        f"{goal}, and its relative error from {given.relative_error:.8g} to {error:.8g}."
    )


def _about_slowest(shares: NDArray, mode_names: list[str]) -> str:
    def main(values: NDArray, names: list[str]) -> str:
        order = np.argsort(-values)
        count = min(4, 1 + int(np.searchsorted(np.cumsum(values[order]), 0.85)))
        return ", ".join(f"{names[k]} ({values[k]:.0%})" for k in order[:count])

    components = main(shares.sum(axis=1), [f"component {k}" for k in range(len(shares))])
    return f"ALS's slowest direction lies mostly in {components}; by mode, in {main(shares.sum(axis=0), mode_names)}."


def _about_congruence(cosines: NDArray) -> str:
    if len(cosines) < 2:
        return ""
    first, second = np.triu_indices(len(cosines), 1)
    worst = np.abs(cosines[first, second]).argmax()
    value = cosines[first[worst], second[worst]]
    text = f"The closest components are {first[worst]} and {second[worst]}, with congruence {value:.3f}"
    if value < -0.85:
        return text + ": they largely cancel each other, so do not interpret them one by one."
    return text + (": so much overlap is what slows ALS." if abs(value) > 0.6 else ".")


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers))
