"""What a fit asks of the factors besides a small error: nonnegativity, a ridge penalty, and fixed modes."""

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
    """The factors of the `nonnegative` modes have no negative entry, and f gains ridge / 2 times |x|^2.

    The factors of the `fixed` modes keep their directions.
    """

    nonnegative: Modes = ()
    ridge: float = 0.0
    fixed: Modes = ()

    @classmethod
    def of(cls, structure: Structure, nonnegative: Any, ridge: Any, fixed: Modes = ()) -> "Constraints":
        """From a user's arguments, where `nonnegative` is a truth value or some modes."""
        is_number = isinstance(ridge, Real) and not isinstance(ridge, bool)
        require(is_number and 0 <= ridge < inf, "ridge", "a finite number, zero or more", ridge)
        if isinstance(nonnegative, bool | np.bool_):
            nonnegative = range(structure.order) if nonnegative else ()
        wanted = f"True, False, or a sequence of modes from 0 to {structure.order - 1}"
        require(np.iterable(nonnegative), "nonnegative", wanted, nonnegative)
        return cls(as_modes(nonnegative, structure.order, "nonnegative"), float(ridge), fixed)

    def __bool__(self) -> bool:
        return bool(self.nonnegative or self.ridge or self.fixed)

    def to_dict(self) -> dict[str, Any]:
        fixed = {"fixed_modes": list(self.fixed)} if self.fixed else {}
        return {"nonnegative": list(self.nonnegative), "ridge": self.ridge} | fixed


def as_modes(given: Any, order: int, name: str) -> Modes:
    """One mode or several, counted from 0 or from the end, in rising order."""
    modes: list[Any] = list(given) if np.iterable(given) else [given]
    valid = all(isinstance(n, Integral) and not isinstance(n, bool) and -order <= int(n) < order for n in modes)
    require(valid, name, f"a mode, or a sequence of modes from 0 to {order - 1}", given)
    return tuple(sorted({int(mode) % order for mode in modes}))
