"""The sizes at which one algorithm gives way to another. Each is a number of unknowns."""

from typing import Literal

Route = Literal["auto", "dense", "matrix-free"]

TOO_SMALL_FOR_KRYLOV = 30
"""A Krylov basis would fill the whole space, so dense algebra runs even if the user asked for none."""
KRYLOV_FROM = 200
"""Above this, a few eigenvalues come quicker from products than from the matrix, which is no longer assembled."""
SEARCHED_WHOLE_UP_TO = 120
"""The search for a relaxation weight solves some 40 eigenproblems, so above this it works on a subspace."""
EXACT_BOUND_UP_TO = 300
"""The exact bound on GMRES takes a singular value at every step. Above this, random probes replace that."""
CHEAP_DENSE_UP_TO = 600
"""All eigenvalues take a fraction of a second, which is worth paying for any gain in accuracy."""
FACTORIZE_UP_TO = 1200
"""A Cholesky factor of the Hessian is the quickest way to its smallest eigenvalue, and proves it positive. Above
this, dense work on a sweep other than ALS takes seconds, since no part of its Jacobian can be left out."""
DENSE_UP_TO = 2000
"""All eigenvalues take a few seconds, which is paid when a question needs more than the outermost."""
FALLBACK_UP_TO = 5000
"""All eigenvalues take about a minute, which is paid only when a Krylov method has failed."""


def dense_for(route: Route, size: int, limit: int) -> bool:
    """Whether to use dense algebra, for a job that `auto` does that way up to `limit` unknowns."""
    if route not in ("auto", "dense", "matrix-free"):
        raise ValueError(f"route must be 'auto', 'dense' or 'matrix-free', not {route!r}")
    return route == "dense" or size <= (limit if route == "auto" else TOO_SMALL_FOR_KRYLOV)
