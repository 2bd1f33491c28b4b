"""The verdict on a tensor's point, in words."""

from collections.abc import Mapping

from cpanalysis.analysis.tensor.limit_model import LimitModel
from cpanalysis.display.digits import speed, supported, sweeps
from cpanalysis.fitting.locate import Located
from cpanalysis.fitting.symptoms import about_removal, about_vanishing, components
from cpanalysis.iteration.law import Law, LawKind
from cpanalysis.iteration.rates import Rate
from cpanalysis.spectra import Spectrum
from cpanalysis.tensors.curvature import PointKind
from cpanalysis.wording import listing
from cpsolvers.engine import SWEEPS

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
