"""What a fit asks of the factors besides a small error: nonnegativity, and a ridge penalty."""

from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np

from cpsolvers.arrays import Modes
from cpsolvers.model.structure import Structure
from cpsolvers.settings import require


@dataclass(frozen=True)
class Constraints:
    """The factors of the `nonnegative` modes have no negative entry, and f gains ridge / 2 times |x|^2."""

    nonnegative: Modes = ()
    ridge: float = 0.0

    @classmethod
    def of(cls, structure: Structure, nonnegative: Any, ridge: Any) -> "Constraints":
        """From a user's arguments, where `nonnegative` is a truth value or some modes."""
        is_number = isinstance(ridge, Real) and not isinstance(ridge, bool)
        require(is_number and 0 <= ridge < inf, "ridge", "a finite number, zero or more", ridge)
        constraints = cls(_modes(nonnegative, structure.order), float(ridge))
        if constraints.nonnegative and structure.is_complex:
            raise ValueError("a complex model cannot be nonnegative")
        if constraints and structure.shared_modes:
            raise ValueError(f"a block term model cannot take {'ridge' if ridge else 'nonnegative'}; a CP model can")
        return constraints

    def __bool__(self) -> bool:
        return bool(self.nonnegative or self.ridge)

    def to_dict(self) -> dict[str, Any]:
        return {"nonnegative": list(self.nonnegative), "ridge": self.ridge}


def _modes(nonnegative: Any, order: int) -> Modes:
    if isinstance(nonnegative, bool | np.bool_):
        return tuple(range(order)) if nonnegative else ()
    modes: list[Any] = list(nonnegative) if np.iterable(nonnegative) else [None]
    valid = all(isinstance(n, Integral) and not isinstance(n, bool) and -order <= int(n) < order for n in modes)
    require(valid, "nonnegative", f"True, False, or a sequence of modes from 0 to {order - 1}", nonnegative)
    return tuple(sorted({int(mode) % order for mode in modes}))
