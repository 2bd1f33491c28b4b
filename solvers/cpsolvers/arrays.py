"""Array conventions of the solvers.

Inside this package a factor matrix is stored transposed, R x I_n, so that each component is a contiguous row
and the flat vector of unknowns is the papers' (vec A_1, ..., vec A_N). A complex vector is flattened to its
interleaved real and imaginary parts, so that every method works on real vectors.

No array is changed once an iterate holds it, so what follows from it is computed once, by a `lazy` attribute.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]
Factors: TypeAlias = Sequence[Array]
Modes: TypeAlias = tuple[int, ...]
LinearMap: TypeAlias = Callable[[Array], Array]

EPS = float(np.finfo(np.float64).eps)


def inner(a: Array, b: Array) -> float:
    """The real inner product of two arrays of one shape."""
    return float(np.vdot(a, b).real)


def norm(a: Array) -> float:
    """The Frobenius norm."""
    return inner(a, a) ** 0.5


def squared_row_norms(a: Array) -> Array:
    """The squared norm of each row, that is, of each component of a factor."""
    return np.vecdot(a, a).real


def row_basis(a: Array) -> Array:
    """Orthonormal rows that span those of `a`: a QR factorization without NumPy's overhead, which is most of it."""
    factorize, expand = (lapack.zgeqrf, lapack.zungqr) if a.dtype.kind == "c" else (lapack.dgeqrf, lapack.dorgqr)
    reflectors, scalars, *_ = factorize(a.T)
    return expand(reflectors[:, : len(scalars)], scalars)[0].T


if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """`functools.cached_property` without its lock, which before Python 3.12 costs as much as a small solve."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute
            self._name = compute.__name__
            self.__doc__ = compute.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = self._compute(instance)
            instance.__dict__[self._name] = value
            return value
