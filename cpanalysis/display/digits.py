"""A convergence factor with only the digits that its error supports."""

from decimal import ROUND_CEILING, Context
from math import floor, log10

from cptheory import iterations_per_digit


def has_digits(rho: float, error: float | None) -> bool:
    """Whether the error leaves a first decimal, or above 1 a first digit, standing."""
    return error is None or error <= 0.05 * max(1.0, rho)


def supported(rho: float | None, error: float | None, most: int = 7) -> str:
    """The factor to `most` decimals, or to fewer, so that the error is within half a unit of the last. Or "-".

    Close to 1 it gets further decimals, to show three digits of its distance from 1, if the error allows.
    A factor that is known to be below 1 is never rounded to 1.
    """
    if rho is None or not has_digits(rho, error):
        return "-"
    decimals = max(most, min(13, 2 - floor(log10(abs(1 - rho) or 1))))
    if error:
        decimals = min(decimals, floor(-log10(2 * error)))
    if rho < 1 <= round(rho, max(decimals, 0)) and (error or 0) < 1 - rho:
        return f"1 - {1 - rho:.0e}"
    return f"{rho:.{decimals}f}" if decimals >= 0 else f"{rho:.{max(0, floor(log10(rho)) + decimals)}e}"


def rounded_up(bound: float) -> str:
    """An upper bound in three digits, which still is one."""
    return f"{Context(prec=3, rounding=ROUND_CEILING).create_decimal(bound):g}"


def speed(rho: float, error: float) -> str:
    """What follows "ALS converges"."""
    if rho <= max(error, 1e-12):
        return f"superlinearly: its factor is zero, to within {max(rho + error, 1e-16):.0e}"
    pace = sweeps(rho) if error <= 0.1 * abs(1 - rho) else f"{sweeps(max(rho - error, 0))} or more"
    if rho < 1 <= rho + error:
        return f"with a factor within {rounded_up(1 - rho + error)} of 1: {pace} sweeps per digit"
    return f"with factor {supported(rho, error)}: {pace} sweeps per digit"


def sweeps(rho: float) -> str:
    return "countless" if rho >= 1 else rounded(iterations_per_digit(rho))


def rounded(steps: float) -> str:
    """A count of steps in three or four digits, with no exponent."""
    return f"{steps:.3g}" if steps < 999 else f"{float(f'{steps:.4g}'):.0f}"
