"""The rate of ALS in closed form, for an exact model of order 3 whose components all have one cosine."""

from cptheory import formulas
from cptheory.arguments import as_count, as_real
from cptheory.errors import HypothesisError


def collinear_rate(c: float, rank: int) -> float:
    """Find the exact rate of ALS at a three-way model that fits exactly and whose components have equal cosines.
    Permuting the components is a symmetry, which splits the Jacobian into blocks whose size does not depend on the
    rank. The sizes of the tensor and the weights of the components play no part.

    Args:
        c: The cosine between each two components, in every mode. It is at least 0 and below 1.
        rank: The number of components, R.

    Returns:
        The factor by which each sweep shrinks the error.

    Example:
        >>> round(cptheory.collinear_rate(0.9, 3), 2)
        0.99
    """
    c, rank = _checked(c, rank)
    return max(formulas.three_mode_rho(formulas.collinear_coupling(c, rank)), formulas.collinear_common_rho(c, rank))


def collinear_gap(c: float, rank: int) -> float:
    """Approximate the distance of `collinear_rate` from 1, as the components become parallel.

    Args:
        c: The cosine between each two components, in every mode. It is at least 0 and below 1.
        rank: The number of components, R.

    Returns:
        The leading term (R + 6) (1 - c)^2 / (4 R).

    Example:
        >>> round(cptheory.collinear_gap(0.9, 3), 6)
        0.0075
    """
    return formulas.collinear_gap(*_checked(c, rank))


def _checked(c: float, rank: int) -> tuple[float, int]:
    c, rank = as_real(c, "c"), as_count(rank, "rank", 2)
    if not 0 <= c < 1:
        raise HypothesisError(f"the closed form needs a cosine c from 0 to below 1, not {c}")
    return c, rank
