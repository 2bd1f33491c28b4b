"""The field of values of I - q' on its range, with its bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

import cptheory
from cpanalysis.engine.spectra.operator import Operator
from cpsolvers.engine import slab_threads
from cptheory import Box, ConvergenceError, GmresBound, HypothesisError


@dataclass(frozen=True, eq=False)
class Field:
    """A field of values, and Theorem 5.1's bound on GMRES from it: |r_k| / |r_0| <= constant * rho^k."""

    box: Box | None = None
    bound: GmresBound | None = None
    """From the field of values itself."""
    box_bound: GmresBound | None = None
    """From its bounding box."""
    norm_factor: float | None = 1.0
    """What the constant is multiplied by when residuals are measured in the 2-norm."""
    route: str | None = None
    residual: float | None = None
    note: str = ""
    _outline: Callable[[], NDArray] | None = None

    @property
    def rho(self) -> float | None:
        return None if self.bound is None else self.bound.rho

    @property
    def rho_box(self) -> float | None:
        return None if self.box_bound is None else self.box_bound.rho

    @cached_property
    @slab_threads()
    def boundary(self) -> NDArray | None:
        """A closed polygon of points on the edge."""
        return None if self._outline is None else self._outline()

    def to_dict(self) -> dict[str, Any]:
        best = self.bound or self.box_bound
        return {
            "rho": self.rho,
            "rho_box": self.rho_box,
            "constant": best and best.constant,
            "norm_factor": self.norm_factor,
            "box": self.box and self.box._asdict(),
            "route": self.route,
            "residual": self.residual,
            "note": self.note,
        }


def field_of(matrix: NDArray | Operator, norm_factor: float = 1.0) -> Field:
    """The field of a matrix or an operator, with a note in place of what cannot be had."""
    field, bound, box_bound, note = cptheory.field_of_values(matrix), None, None, ""
    try:
        box = field.box
        bound, box_bound = field.bound(), field.box_bound()
    except HypothesisError:
        note = "The origin is inside the field of values, so Theorem 5.1 gives no bound."
    except ConvergenceError as error:
        return Field(note=f"No field of values: {error}.")
    route = "dense" if field.route == "dense" else "matrix-free"
    return Field(box, bound, box_bound, norm_factor, route, field.residual, note, lambda: field.boundary)
