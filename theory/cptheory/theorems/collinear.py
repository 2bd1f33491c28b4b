"""The rate of ALS in closed form, for an exact model of order 3 whose components all have one cosine."""

from cptheory import formulas
from cptheory.arguments import as_count, as_real
from cptheory.errors import HypothesisError


def collinear_rate(c: float, rank: int) -> float:
    """ALS's asymptotic factor where each two components have the cosine c in every mode. It is exact, for any rank.

    Permuting the components is a symmetry, which splits the Jacobian into blocks whose size does not depend on the
    rank. The sizes of the tensor and the weights of the components play no part.
    """
    c, rank = _checked(c, rank)
    return max(formulas.three_mode_rho(formulas.collinear_coupling(c, rank)), formulas.collinear_common_rho(c, rank))


def collinear_gap(c: float, rank: int) -> float:
    """(R + 6) (1 - c)^2 / (4 R), to which 1 - `collinear_rate` is asymptotic as c goes to 1."""
    return formulas.collinear_gap(*_checked(c, rank))


def _checked(c: float, rank: int) -> tuple[float, int]:
    c, rank = as_real(c, "c"), as_count(rank, "rank", 2)
    if not 0 <= c < 1:
        raise HypothesisError(f"the closed form needs a cosine c from 0 to below 1, not {c}")
    return c, rank
