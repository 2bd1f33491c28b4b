"""ALS at an exact model of order 3 with equal cosines.

Move each factor A to A (I + X). With G the Gram matrix, the normal equations couple two modes by the map
K(X) = (G * (X^T G)) (G * G)^-1, where * is entrywise, and a sweep is Gauss-Seidel on three blocks coupled by K.
K commutes with permutations of the components, so it acts within a few small families of matrices.
"""

import sympy as sp

from cptheory import formulas
from cptheory.symbolic.prover import claim, positive, zero
from cptheory.theorems.collinear import collinear_gap, collinear_rate

_t, _s, _k, _z = sp.symbols("t s k z", positive=True)
_C, _R = 1 / (1 + _t), 1 + _s
"""These sweep out all cosines between 0 and 1, and all ranks above 1."""


def _on_family(c: sp.Expr, rank: sp.Expr, transpose: list, times_ones: list, diagonal: list) -> sp.Matrix:
    """K on a family, given how it is mapped by transposing, by the matrix of ones, and by keeping the diagonal."""
    one, ones = sp.eye(len(transpose)), sp.Matrix(times_ones)
    inverse = (one - c**2 / (1 + (rank - 1) * c**2) * ones) / (1 - c**2)
    return inverse * (c * one + (1 - c) * sp.Matrix(diagonal)) * ((1 - c) * one + c * ones) * sp.Matrix(transpose)


def _common(c: sp.Expr, rank: sp.Expr) -> sp.Matrix:
    """On I and the matrix of ones."""
    return _on_family(c, rank, [[1, 0], [0, 1]], [[0, 0], [1, rank]], [[1, 1], [0, 0]])


def _contrasts(c: sp.Expr, rank: sp.Expr) -> sp.Matrix:
    """On diag(u), u 1^T and 1 u^T, for a vector u that sums to zero."""
    swap, keep = [[1, 0, 0], [0, 0, 1], [0, 1, 0]], [[1, 1, 1], [0, 0, 0], [0, 0, 0]]
    return _on_family(c, rank, swap, [[0, 0, 0], [1, rank, 0], [0, 0, 0]], keep)


def _sweep_polynomial(coupling: sp.Expr) -> sp.Expr:
    """That of Gauss-Seidel on three unknowns, without its root at zero."""
    return sp.cancel(sp.Matrix(3, 3, lambda i, j: (_z if i >= j else 1) * (1 if i == j else coupling)).det() / _z)


@claim(
    "With equal cosines, the coupling between modes splits into blocks of orders 2, 3, 1 and 1, whatever the rank",
    "compared exact characteristic polynomials at ranks 3, 4 and 5",
    "sampled",
)
def collinear_blocks() -> bool:
    def holds(c: sp.Expr, rank: int) -> bool:
        gram = (1 - c) * sp.eye(rank) + c * sp.ones(rank)
        inverse, units = gram.multiply_elementwise(gram).inv(), sp.eye(rank**2).tolist()
        images = [list(gram.multiply_elementwise(sp.Matrix(rank, rank, unit).T * gram) * inverse) for unit in units]
        whole, common, contrasts = (
            m.charpoly().all_coeffs() for m in (sp.Matrix(images), _common(c, rank), _contrasts(c, rank))
        )
        rest = sp.Poly(_z - c / (1 + c)) ** (rank * (rank - 3) // 2) * sp.Poly(_z + c / (1 + c)) ** (
            (rank - 1) * (rank - 2) // 2
        )
        return whole == (sp.Poly(common, _z) * sp.Poly(contrasts, _z) ** (rank - 1) * rest).all_coeffs()

    return all(holds(sp.Rational(2, rank), rank) for rank in (3, 4, 5))


@claim(
    "With equal cosines, ALS's factor is the larger of three_mode_rho(collinear_coupling) and collinear_common_rho",
    "found the eigenvalues of the blocks for a symbolic rank and cosine, and compared them",
)
def collinear_factor() -> bool:
    c, rank = sp.symbols("c R", positive=True)
    quadratic = sp.cancel((_contrasts(c, rank) + _k * sp.eye(3)).det() / (1 + _k))  # the eigenvalue 1 is scaling
    a, b, constant = (sp.factor(part.subs({c: _C, rank: _R})) for part in sp.Poly(quadratic, _k).all_coeffs())
    coupling, rho, common = (
        formulas.collinear_coupling(c, rank),
        formulas.three_mode_rho(_k),
        _common(_C, _R).trace() - 1,
    )
    half, pair = sp.Rational(1, 2), sp.Poly(_sweep_polynomial(_k), _z)
    return (
        zero(quadratic.subs(_k, coupling), _sweep_polynomial(-_k).subs(_z, rho))
        # Each pair of roots has opposite signs, so one value shows which is meant. The positive one is the larger.
        and positive(-constant / a, -b / a)
        and bool(coupling.subs({c: half, rank: 3}) > 0 and rho.subs(_k, half) > 0)
        and positive(-(a * _k**2 + b * _k + constant).subs(_k, _C / (1 + _C)) / a)
        # A coupling k between 0 and 1 gives a complex pair of modulus k^(3/2), which is below three_mode_rho(k).
        and positive(-pair.discriminant().subs(_k, _C), common, 1 - common)
        and zero(pair.TC() - _k**3, formulas.collinear_common_rho(_C, _R) ** 2 - common**3)
        and bool(formulas.collinear_common_rho(half, 3) > 0)
        and collinear_rate(0.5, 3) == formulas.three_mode_rho(formulas.collinear_coupling(0.5, 3))
        and collinear_rate(0.1, 100) == formulas.collinear_common_rho(0.1, 100)
    )


@claim(
    "As equal cosines c go to 1, 1 - rho vanishes as (R + 6) (1 - c)^2 / (4 R)",
    "differentiated the closed form twice at c = 1, for a symbolic rank",
)
def collinear_law() -> bool:
    c, rank, half = sp.Symbol("c", positive=True), sp.Symbol("R", positive=True), sp.Rational(1, 2)
    coupling, rho = formulas.collinear_coupling(c, rank), formulas.three_mode_rho(_k)
    value, slope, bend = (coupling.diff(c, order).subs(c, 1) for order in range(3))
    gap = -rho.diff(_k).subs(_k, half) * bend / 2 * (1 - c) ** 2
    is_law = zero(value - half, slope, rho.subs(_k, half) - 1, gap - formulas.collinear_gap(c, rank))
    return is_law and collinear_gap(0.5, 3) == formulas.collinear_gap(0.5, 3)


CLAIMS = (collinear_blocks, collinear_factor, collinear_law)
