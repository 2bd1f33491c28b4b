"""The fixed point of an iteration that is known by its Jacobian or its eigenvalues, and the verdict on it."""

from contextlib import suppress
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from cpanalysis.display.digits import has_digits, rounded_up, supported
from cpanalysis.iteration.local import FixedPoint, LocalIteration
from cpanalysis.limits import LimitError
from cpanalysis.spectra import Operator, Spectrum, Transient
from cpsolvers import Method
from cpsolvers.engine import make_map_method
from cptheory import ConvergenceError, iterations_per_digit


class FixedPointKind(StrEnum):
    """A repelling point has rates, since acceleration may still converge to it; the last two kinds have none."""

    ATTRACTING = "attracting"
    REPELLING = "repelling"
    DEGENERATE = "degenerate"
    UNDETERMINED = "undetermined"


WITH_RATES = (FixedPointKind.ATTRACTING, FixedPointKind.REPELLING)


class SpectralPoint(FixedPoint):
    """Eigenvalues within `accuracy` of 1 count as 1."""

    _about_ones = (
        " If the fixed points form a continuum, declare those directions with `neutral`; if not, convergence is "
        "sublinear or very slow."
    )

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._given, self.jacobian, self._accuracy = spectrum, jacobian, accuracy

    @cached_property
    def _linearized(self) -> LocalIteration:
        return LocalIteration(self._given, self.jacobian)

    @property
    def _judgement(self) -> tuple[FixedPointKind, str]:
        return self._by_eigenvalues

    @cached_property
    def _by_eigenvalues(self) -> tuple[FixedPointKind, str]:
        try:
            rho, error = self._linearized.spectrum.rho, self._linearized.spectrum.error
        except (ConvergenceError, LimitError) as failure:
            return FixedPointKind.UNDETERMINED, f"No rate: {failure}."
        if not has_digits(rho, error):
            return FixedPointKind.UNDETERMINED, (
                "No rate: the eigenvalues of q' are too ill-conditioned for the accuracy to which it is known. "
                f"The spectral radius may be anything up to {rounded_up(rho + error)}."
            )
        margin, shown = error + self._accuracy, supported(rho, error, 6)
        if rho <= margin < 1e-3:
            return FixedPointKind.ATTRACTING, f"The iteration converges superlinearly: rho is 0 to within {margin:.0e}."
        if rho < 1 - margin:
            pace, is_sharp = iterations_per_digit(rho), error < 1e-2 * (1 - rho)
            steps = f"{pace:.3g}" if is_sharp else f"about {float(f'{pace:.1g}'):g}"
            return (
                FixedPointKind.ATTRACTING,
                f"The iteration converges with factor {shown}: {steps} iterations per digit.",
            )
        if at_one := int((np.abs(self._linearized.spectrum.eigenvalues - 1) <= margin).sum()):
            count = at_one if self._linearized.spectrum.route == "dense" else f"at least {at_one}"
            text = f"No rate from q': {count} of its eigenvalues equal 1 to within {margin:.1g}."
            return FixedPointKind.DEGENERATE, text + self._about_ones
        if rho <= 1 + margin:
            return FixedPointKind.DEGENERATE, (
                f"No rate: the spectral radius of q' is 1 to within {margin:.1g}, so the linearization does not "
                "decide convergence."
            )
        return FixedPointKind.REPELLING, (
            f"The iteration diverges from this fixed point: the spectral radius of q' is {shown}. "
            "Only a method whose rate is below 1 converges to it."
        )

    @property
    def kind(self) -> FixedPointKind:
        return self._judgement[0]

    @property
    def verdict(self) -> str:
        return self._judgement[1] + (f" {self.transient.text}" if self.transient else "")

    @property
    def iteration(self) -> LocalIteration | None:
        return self._linearized if self.kind in WITH_RATES else None

    def method(self, name: Any, **options: Any) -> Method:
        return make_map_method(name, **options)

    def iteration_of(self, base: Method) -> LocalIteration:
        if base.base_map is not base:
            raise ValueError(f"{type(base).__name__} is not stationary, so it has no rate of its own")
        return self._linearized

    @cached_property
    def transient(self) -> Transient | None:
        return self._transient()

    def _transient(self) -> Transient | None:
        if self.kind in (FixedPointKind.ATTRACTING, FixedPointKind.UNDETERMINED):
            with suppress(ConvergenceError, LimitError):
                if self._linearized.has_jacobian:
                    return self._linearized.transient(self.iteration.spectrum.rho if self.iteration else None)
        return None
