"""The verdict on a tensor's point, in words."""

from collections.abc import Mapping

from cpanalysis.analysis.tensor.diagnosis import Diagnosis
from cpanalysis.display.digits import speed
from cpanalysis.fitting.locate import Located
from cpanalysis.fitting.symptoms import about_removal
from cpanalysis.iteration.rates import Rate
from cpanalysis.spectra import Spectrum
from cpanalysis.tensors.curvature import PointKind, undecided_entries
from cpsolvers.engine import SWEEPS

_LISTED = 4


def with_rate(located: Located, spectrum: Spectrum, others: Mapping[str, Rate]) -> str:
    local = located.local
    first = f"x* is a minimum. {SWEEPS[local.base].title} converges to it {speed(spectrum.rho, spectrum.error)}."
    rivals = [
        f"{local.others[name]} converges {speed(rate.rho, rate.error or 0.0)}."
        if rate.rho is not None
        else f"{local.others[name]} has a rate of its own; base={name!r} (--base {name}) analyzes it."
        for name, rate in others.items()
    ]
    return " ".join(filter(None, (first, *rivals, about_removal(local.point), _starts(located))))


def _starts(located: Located) -> str:
    found = located.searched
    if found.starts == 1:
        return ""
    others = [f"{minimum.relative_error:.6g}" for minimum in found.minima if minimum.run is not located.run]
    text = f"It is the best minimum found: {found.agreed} of {found.starts} starts reached it"
    text += "." if found.agreed else ", but redrawing a component did."
    if others:
        more = f" and {len(others) - _LISTED} more" if len(others) > _LISTED else ""
        text += f" Other local minima have relative error {', '.join(others[:_LISTED])}{more}."
    if found.diverging:
        text += (
            f" Fits whose components diverge go lower, to {found.diverging.relative_error:.6g}, so this minimum is "
            "only local and a best fit of this rank seems not to exist."
        )
    return text


def without_rate(located: Located, diagnosis: Diagnosis) -> str:
    local, run, starts = located.local, located.run, located.searched.starts
    if diagnosis.diverging:
        tried = f" None of {starts} starts found a minimum." if starts > 1 and not located.searched.minima else ""
        return (
            f"No rate: components diverge, so the fit is heading for a limit that is not a model of this rank.{tried}"
        )
    if local.kind is PointKind.KINK and local.curvature:
        return (
            f"No rate: ALS has a kink here. {undecided_entries(local.linear, local.curvature).sum()} of the loadings "
            "are zero with nothing pressing them there, so the rate depends on the side from which a run comes."
        )
    if local.kind is PointKind.DEGENERATE and (removal := about_removal(local.point)):
        return f"No rate: the point is degenerate. {removal}"
    return {
        PointKind.SADDLE: "No rate: this is a saddle point, which ALS leaves.",
        PointKind.DEGENERATE: "No rate: the point is degenerate. Besides rescaling there are directions in which "
        "the fit does not change, so the factors are not determined.",
        PointKind.NOT_STATIONARY: f"No rate: the point is not stationary (scale-free gradient "
        f"{run.gradient_norm:.2g}); {run.status.message}.",
    }[local.kind]
