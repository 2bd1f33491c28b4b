"""The optima that are known exactly: windows up to 1, on a real spectrum from `low` to `high`.

For these windows the polynomials with roots in a disc form a convex set, so the two ends of the
spectrum decide, whatever lies between them.
"""

from cptheory import formulas
from cptheory.stationary.schemes import Scheme

ClosedForm = tuple[float, tuple[float, ...]]  # rho and beta


def interval_optimum(scheme: Scheme, low: float, high: float) -> ClosedForm | None:
    """The optimal factor and coefficients, or None where no formula is known."""
    solve = {"saa1": _saa1, "sngmresr1": _sngmresr1, "sngmres0": _sngmres0, "sngmres1": _sngmres1}
    return solve[scheme.name](low, high) if scheme.name in solve else None


def _saa1(low: float, high: float) -> ClosedForm | None:
    if high >= 1:  # beta = -1 gives every eigenvalue the factor sqrt|mu|
        return (formulas.saa1_divergent_rho(high), (-1.0,)) if low >= -high else None
    if -3 * low <= high:
        return formulas.saa1_root(high), (formulas.saa1_beta(high),)
    if -low >= 3 * high:
        return -formulas.saa1_root(low), (formulas.saa1_beta(low),)
    return formulas.saa1_mixed_rho(low, high), (formulas.saa1_mixed_beta(low, high),)


def _sngmresr1(low: float, high: float) -> ClosedForm:
    radius = max(-low, high)
    if radius >= 1:
        return 1.0, (-1.0,)
    return formulas.sngmresr1_root(radius), (formulas.sngmresr1_beta(radius),)


def _sngmres0(low: float, high: float) -> ClosedForm:
    if low <= 1 <= high:
        return 1.0, (-1.0,)
    return abs(formulas.sngmres0_root(low, high)), (formulas.sngmres0_beta(low, high),)


def _sngmres1(low: float, high: float) -> ClosedForm:
    if low <= 1 <= high:
        return 1.0, (-1.0, 0.0)
    rho = formulas.sngmres1_rho(low, high)
    return rho, (formulas.sngmres1_beta0(formulas.sngmres0_beta(low, high), rho**2), rho**2)
