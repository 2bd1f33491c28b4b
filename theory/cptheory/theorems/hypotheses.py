"""The hypotheses on a spectrum that several theorems share."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cptheory.arguments import as_spectrum
from cptheory.errors import HypothesisError

# An eigensolver returns a repeated real eigenvalue with imaginary parts up to about sqrt(eps).
_REAL = 1e-7


def denoised(eigenvalues: ArrayLike) -> NDArray:
    """The spectrum, without the imaginary parts that rounding explains."""
    spectrum = as_spectrum(eigenvalues)
    noise = np.maximum(_REAL * np.abs(spectrum), 16 * np.finfo(float).eps * np.abs(spectrum).max())
    return np.where(np.abs(spectrum.imag) <= noise, spectrum.real, spectrum)


def convergent(eigenvalues: ArrayLike, result: str) -> NDArray:
    """The denoised spectrum, if it is that of a convergent iteration as `result` requires."""
    spectrum = denoised(eigenvalues)
    if (radius := np.abs(spectrum).max()) >= 1:
        raise HypothesisError(f"{result} needs a convergent iteration, but rho(q') = {radius:.6g}")
    return spectrum


def is_eigenvalue(value: float, spectrum: NDArray) -> bool:
    """Whether a real number is in a denoised spectrum, to rounding."""
    return bool((np.abs(spectrum - value) <= 1e-12 * abs(value)).any())
