"""ALS's speed, in words."""

from cpanalysis.display.digits import supported
from cpanalysis.linear.rates import per_digit
from cpanalysis.linear.spectrum import Spectrum


def speed(spectrum: Spectrum) -> str:
    """What follows "ALS converges"."""
    rho, error = spectrum.rho, spectrum.error
    if rho <= max(error, 1e-12):
        return f"superlinearly: its factor is zero, to within {max(rho + error, 1e-16):.0e}"
    pace = sweeps(rho) if error <= 0.1 * abs(1 - rho) else f"{sweeps(max(rho - error, 0))} or more"
    return f"with factor {supported(rho, error)}: {pace} sweeps per digit"


def sweeps(rho: float) -> str:
    steps = per_digit(rho)
    return "countless" if steps is None else f"{steps:.3g}" if steps < 100 else f"{float(f'{steps:.4g}'):.0f}"
