"""What a damped Newton step costs beyond the arithmetic that is counted in evaluations.

The flop counts of the literature leave out the interpreter, and all work that memory paces. At ranks of 10 and more,
or with missing entries, that is most of the time. Each constant is the flops that would take as long, as measured on
tensors of 100 to 200,000 entries at ranks 2 to 30.
"""

from itertools import combinations

from cpsolvers.data.coupling import MaskedCoupling
from cpsolvers.data.tensor import FLOPS
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian

# The interpreter's share in one product with its preconditioner and projections, for each pair of modes.
_PER_PAIR = 2e5
# An entry of a stored array that a product reads once.
_PER_READ = 7
# An entry of a dense system that is assembled and copied.
_PER_ASSEMBLED = 20
# Setting up the matrices of a step takes as long as so many products with them.
_SETUP_PRODUCTS = 3


def upkeep(matrix: GaussNewtonMatrix, trials: int, products: int, *, is_direct: bool) -> float:
    """The effort of a step that tried so many dampings, with so many products of conjugate gradients in all."""
    structure = matrix.structure
    rank = structure.rank
    row_grams = sum(gram.matrix.size for gram in matrix.grams if gram.matrix.ndim > 2)
    couplings = 0
    if isinstance(matrix.coupling, MaskedCoupling):
        couplings = rank**2 * sum(first * second for first, second in combinations(structure.shape, 2))

    product = _PER_PAIR * structure.order**2 + _PER_READ * (couplings + 2 * row_grams)
    trial = _PER_READ * rank * row_grams
    setup = _SETUP_PRODUCTS * product
    if is_direct:
        product += _PER_READ * matrix.direct_size**2
        trial += _PER_ASSEMBLED * matrix.direct_size**2
    if isinstance(matrix, Hessian) and structure.shared_modes:  # The neutral directions need a basis.
        setup += _PER_READ * structure.unknowns * ((structure.order - 1) * rank) ** 2
    return (setup + trials * trial + (trials + products) * product) / FLOPS
