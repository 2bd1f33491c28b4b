"""`analyze_model`: the rates that a model would have if it fitted its tensor exactly."""

from functools import cached_property
from typing import Any

import numpy as np

from cpanalysis.engine.convergence import Convergence
from cpanalysis.engine.law import Law
from cpanalysis.engine.regimes import FixedPoint, Regime
from cpanalysis.interop import as_model
from cpanalysis.model import Model
from cpanalysis.tensor.point import TensorPoint, classify
from cpanalysis.tensor.posing import rank_of
from cpanalysis.tensor.smooth import SmoothMinimum
from cpanalysis.wording import speed
from cpsolvers import Method
from cpsolvers.engine import CompleteData, KruskalStore, ModelPoint, Problem, Structure, canonical


class ModelAnalysis(Convergence):
    """With no residual, the rates depend on the factors through their Gram matrices alone.

    So they are those of a small problem, made of the triangular parts of the factors' QR factorizations.

    Example:
        >>> factors = [np.array([[1, 0.5], [0, 0.75**0.5]])] * 3
        >>> abs(cpa.analyze_model(factors).rho - cptheory.collinear_rate(0.5, 2)) < 1e-9
        True
    """

    def __init__(self, model: Model) -> None:
        super().__init__(_ExactFit(_small_point(model)))
        self.model = model

    @property
    def condition_number(self) -> float | None:
        """Kappa-bar, as for a tensor."""
        return self._regime.condition_number if isinstance(self._regime, SmoothMinimum) else None

    def _own_fields(self) -> dict[str, Any]:
        return {"condition_number": self.condition_number}


def analyze_model(model: Any) -> ModelAnalysis:
    """Find the rates that a model would have if it fitted exactly. They show what its collinearity alone costs.

    Args:
        model: A list of factors, a run, another tool's model or a model file. Its constraints play no part, and no
            tensor is needed.

    Returns:
        The analysis, which has rates but no real runs.

    Example:
        >>> round(cpa.analyze_model([np.array([[1, 0.5], [0, 0.75**0.5]])] * 3).rho, 1)
        0.6
    """
    return ModelAnalysis(as_model(model))


class _ExactFit(TensorPoint):
    """The point of the small problem. It is classified like any other, but there is no tensor to run on."""

    @cached_property
    def regime(self) -> Regime:
        regime = classify(self)
        if isinstance(regime, SmoothMinimum):
            return _ExactMinimum(self, regime.perturbation, self.route)
        return _Undetermined(self, regime)


class _ExactMinimum(SmoothMinimum):
    @property
    def inner_products(self) -> tuple[str, ...]:
        return ()

    def neighbourhood(self, seed: int | None, method: Method | None = None) -> None:
        return None

    @property
    def verdict(self) -> str:
        spectrum = self.iteration.spectrum
        text = f"With no residual, ALS would converge to this model {speed(spectrum.rho, spectrum.error)}."
        if self.law.dimension:
            text += " Its tensor does not determine its factors: they lie on a continuum."
        return text


class _Undetermined(Regime):
    def __init__(self, fixed: FixedPoint, found: Regime) -> None:
        super().__init__(fixed)
        self._found = found

    @property
    def law(self) -> Law:
        return self._found.law

    @property
    def headline(self) -> str:
        return self._found.headline

    @property
    def verdict(self) -> str:
        return "No rate: the model's tensor does not determine its factors, even up to their scale."


def _small_point(model: Model) -> ModelPoint:
    """Each mode keeps one direction beyond the span of its factor, which stands for all the others."""
    peaks = np.array([np.abs(factor).max() or 1.0 for factor in model.factors])
    factors = []
    for factor, peak in zip(model.factors, peaks):
        triangle = np.linalg.qr(factor / peak, mode="r")
        spare = min(1, len(factor) - len(triangle))
        factors.append(np.pad(triangle, ((0, spare), (0, 0))).T)

    grams = [factor.conj() @ factor.T for factor in factors]
    squared_norm = float(np.prod(grams, axis=0).sum().real)
    if not squared_norm > 0:
        raise ValueError("the model's tensor is zero")
    factors[0] = factors[0] / squared_norm**0.5
    scale = float(np.exp(np.log(peaks).sum())) * squared_norm**0.5

    shape = tuple(factor.shape[1] for factor in factors)
    structure = Structure.of(shape, rank_of(model), np.iscomplexobj(factors[0]))
    one_for_each_term = np.cumsum(structure.sizes) - 1
    for mode in structure.shared_modes:
        factors[mode] = factors[mode][one_for_each_term]
    blocks = canonical(structure, factors)
    store = KruskalStore(structure.expand_all(blocks), scale)
    return Problem(CompleteData(store, store, store.survey()), structure).point(blocks)
