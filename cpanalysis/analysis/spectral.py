"""`analyze_spectrum`: the rates of any iteration, from its Jacobian or its eigenvalues."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cpanalysis.analysis.result import Convergence
from cpanalysis.limits import require_memory
from cpanalysis.maps.given import as_count, as_numbers
from cpanalysis.maps.spectral_point import FixedPointKind, SpectralPoint  # noqa: F401  (pickles name it here)
from cpanalysis.maps.spectrum import without_neutral
from cpanalysis.spectra import EPS, Enclosure, Operator, Spectrum, enclose_entries, from_matrix
from cpsolvers.engine import real_form


class SpectralAnalysis(Convergence):
    """What `analyze_spectrum` returns: the analysis of a Jacobian, or of its eigenvalues alone.

    Args:
        spectrum: The eigenvalues without the neutral ones, with their errors.
        jacobian: q' itself, if it is known.
        accuracy: Eigenvalues within this of 1 count as 1.

    Example:
        >>> import cpanalysis as cpa
        >>> cpa.analyze_spectrum([0.5, -0.2]).verdict
        'The iteration converges with factor 0.500000: 3.32 iterations per digit.'
    """

    _local: SpectralPoint

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._local = SpectralPoint(spectrum, jacobian, accuracy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 5ead824 kept the constructor's arguments in place of `_local`, and they are all that it takes."""
        if "_local" in state:
            vars(self).update(state)
        else:
            names = "_found _jacobian _jvp _neutral _seed" if "_found" in state else "_given jacobian _accuracy"
            type(self).__init__(self, *map(state.__getitem__, names.split()))

    @property
    def jacobian(self) -> Operator | None:
        """q' in the user's units, on interleaved real and imaginary parts if it is complex; None if there is none."""
        return self._local.jacobian

    @property
    def verdict(self) -> str:
        return self._local.verdict

    def _own_fields(self) -> dict[str, Any]:
        return {"transient": self.transient and asdict(self.transient)}


def analyze_spectrum(eigenvalues: Any, *, neutral: int = 0) -> SpectralAnalysis:
    """Rates and optimal coefficients from the eigenvalues of q', or from the square Jacobian itself.

    Args:
        eigenvalues: A list of them, or the Jacobian as an array, a sparse matrix or an operator.
        neutral: The number of eigenvalues 1 that belong to a continuum of fixed points and do not slow convergence.

    Returns:
        A `SpectralAnalysis`, whose parts are computed on first use.

    Example:
        >>> import cpanalysis as cpa
        >>> a = cpa.analyze_spectrum([1.0, 0.96, 0.1], neutral=1)
        >>> a.rho, round(a.rates["saa1"].rho, 6)
        (0.96, 0.8)

    References:
        De Sterck and He (2021), sections 3 and 4.
    """
    array = as_numbers(eigenvalues, "the spectrum")
    given = getattr(eigenvalues, "dtype", array.dtype)
    errors = np.abs(array) * max(EPS, np.finfo(given).eps if given.kind in "fc" else 0)
    if array.ndim <= 1 or (array.ndim == 2 and min(array.shape) == 1 < max(array.shape)):
        found = without_neutral(Spectrum(array.ravel(), 0, errors.ravel()).enclosure, as_count(neutral, array.size))
        return SpectralAnalysis(Spectrum(found, int(neutral)), None, 4 * EPS)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"expected a list of eigenvalues or a square Jacobian, not an array of shape {array.shape}")
    require_memory(100 * array.size, f"the eigenvalues of a matrix of order {len(array)}")
    count = as_count(neutral, len(array))
    found = without_neutral(enclose_entries(array, errors), count)
    if np.iscomplexobj(array):
        values, count = np.append(found.values, found.values.conj()), 2 * count
        found = Enclosure(values, np.tile(found.radii, 2), found.normal)
    return SpectralAnalysis(Spectrum(found, count), from_matrix(real_form(array)), 1e-12)
