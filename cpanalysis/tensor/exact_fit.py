"""`analyze_model`: the rates that a model would have if it fitted its tensor exactly."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpanalysis.engine.convergence import Convergence
from cpanalysis.engine.spectra import Field
from cpanalysis.interop import as_model
from cpanalysis.model import Model
from cpanalysis.tensor.point import TensorPoint
from cpanalysis.tensor.posing import rank_of
from cpanalysis.wording import speed
from cpsolvers.engine import (
    CompleteData,
    KruskalStore,
    ModelPoint,
    Problem,
    Structure,
    canonical,
)


class ModelAnalysis(Convergence):
    """With no residual, the rates depend on the factors through their Gram matrices alone.

    So they are those of a small problem, made of the triangular parts of the factors' QR factorizations.

    Example:
        >>> factors = [np.array([[1, 0.5], [0, 0.75**0.5]])] * 3
        >>> abs(cpa.analyze_model(factors).rho - cptheory.collinear_rate(0.5, 2)) < 1e-9
        True
    """

    _local: TensorPoint
    _neighbourhood = None

    def __init__(self, model: Model) -> None:
        self.model, self._local = model, TensorPoint(_small_point(model))

    @property
    def condition_number(self) -> float | None:
        """Kappa-bar, as for a tensor."""
        return self._local.condition_number

    @property
    def verdict(self) -> str:
        if self._spectrum is None:
            return "No rate: the model's tensor does not determine its factors, even up to their scale."
        text = f"With no residual, ALS would converge to this model {speed(self._spectrum.rho, self._spectrum.error)}."
        return text + " Its tensor does not determine its factors: they lie on a continuum." * bool(self.law.dimension)

    @property
    def field_of_values(self) -> Mapping[str, Field]:
        return {}

    def _own_fields(self) -> dict[str, Any]:
        return {"condition_number": self.condition_number}


def _small_point(model: Model) -> ModelPoint:
    """Each mode keeps one direction beyond the span of its factor, which stands for all the others."""
    peaks = np.array([np.abs(factor).max() or 1.0 for factor in model.factors])
    triangles = [np.linalg.qr(factor / peak, mode="r") for factor, peak in zip(model.factors, peaks)]
    factors = [np.pad(part, ((0, int(size > len(part))), (0, 0))).T for part, size in zip(triangles, model.shape)]
    square = float(np.prod([factor.conj() @ factor.T for factor in factors], axis=0).sum().real)
    if not square > 0:
        raise ValueError("the model's tensor is zero")
    factors[0] = factors[0] / square**0.5
    structure = Structure.of(tuple(f.shape[1] for f in factors), rank_of(model), np.iscomplexobj(factors[0]))
    leaders = np.cumsum(structure.sizes) - 1
    blocks = canonical(structure, [f[leaders] if n in structure.shared_modes else f for n, f in enumerate(factors)])
    store = KruskalStore(structure.expand_all(blocks), float(np.exp(np.log(peaks).sum())) * square**0.5)
    return Problem(CompleteData(store, store, store.survey()), structure).point(blocks)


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
