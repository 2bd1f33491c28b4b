"""The counted work of the linear algebra at a fixed point, in the units of `Problem.effort`: about a second each.

Whatever is dear calls `spend` before it begins: a product with an operator, a dense factorization, a step of a run.
That one call keeps both kinds of limit. The clock's refuses work that cannot finish in time, and a `Meter` refuses
work beyond its budget. A meter never reads the clock, so the same input always gets the same parts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf

from cpsolvers.engine import require_time

# The pace of LAPACK's unsymmetric eigensolver, with both kinds of eigenvectors. At the orders that matter here it is
# far from its top speed, which the second term allows for.
_EIGENSYSTEM_CUBIC = 9e-10
_EIGENSYSTEM_QUADRATIC = 7e-7
# The share of that which the eigenvalues alone take.
_VALUES_SHARE = 0.4
# The flops to a unit: in a product of large matrices, and in a product of a matrix with a vector.
_MATRIX_FLOPS = 4e10
_VECTOR_FLOPS = 4e9


class OverBudget(Exception):
    """Work was refused because a `Meter` had too little left."""


@dataclass
class Meter:
    """A budget for all the blocks in which it is `counting`."""

    budget: float = inf
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.budget - self.spent

    @contextmanager
    def counting(self) -> Iterator[None]:
        """The block's work counts on this meter, and on any that are counting already."""
        outer = _meters.get()
        is_counting = any(meter is self for meter in outer)
        token = _meters.set(outer if is_counting else (*outer, self))
        try:
            yield
        finally:
            _meters.reset(token)


_meters: ContextVar[tuple[Meter, ...]] = ContextVar("meters", default=())


def effort_left() -> float:
    return min((meter.left for meter in _meters.get()), default=inf)


def require_effort(effort: float) -> None:
    """Raise `OverBudget` or `OutOfTime` unless so much work can be finished."""
    if effort > effort_left():
        raise OverBudget
    require_time(effort)


def charge(effort: float) -> None:
    """Count work that has been done."""
    for meter in _meters.get():
        meter.spent += effort


def spend(effort: float) -> None:
    """Count work that is about to be done, or refuse it."""
    require_effort(effort)
    charge(effort)


def eigensystem_effort(order: int) -> float:
    return _EIGENSYSTEM_CUBIC * order**3 + _EIGENSYSTEM_QUADRATIC * order**2


def eigenvalues_effort(order: int) -> float:
    return _VALUES_SHARE * eigensystem_effort(order)


def symmetric_effort(order: int) -> float:
    """That of all the eigenpairs of a symmetric matrix, which take about as long as six products of matrices."""
    return matrix_effort(12 * order**3)


def matrix_effort(flops: float) -> float:
    """That of products of large matrices, and of the factorizations that run as fast."""
    return flops / _MATRIX_FLOPS


def vector_effort(flops: float) -> float:
    """That of arithmetic which is limited by the speed of memory."""
    return flops / _VECTOR_FLOPS
