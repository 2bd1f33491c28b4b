"""The power laws of ALS: diverging components, and a quartic minimum. All tensors have order 3 and unit norm."""

from itertools import product

import sympy as sp

from cptheory.symbolic.prover import claim, zero


def _of_degree(vectors: list[list[sp.Expr]], degree: int) -> sp.Expr:
    """The sum of a_p b_q c_r over p + q + r = degree."""
    indices = product(range(len(vectors[0])), repeat=3)
    return sp.Add(*(sp.prod(v[p] for v, p in zip(vectors, index)) for index in indices if sum(index) == degree))


@claim(
    "A divided difference of m components is the limit model plus its spread times the terms of degree m + 1",
    "expanded it in the scale of symbolic nodes, for pairs and triples",
)
def limit_expansion() -> bool:
    def holds(size: int) -> bool:
        scale, free = sp.Symbol("s"), sp.symbols(f"z:{size - 1}")
        nodes, vectors = [*free, -sum(free)], [list(sp.symbols(f"{name}:{size}")) for name in "abc"]

        def difference(power: int) -> sp.Expr:
            return sp.cancel(
                sum((scale * z) ** power / sp.prod(scale * (z - y) for y in nodes if y != z) for z in nodes)
            )

        whole = sp.expand(sum(difference(d) * _of_degree(vectors, d) for d in range(3 * size - 2)))
        spread = sum(z**2 for z in nodes) / 2
        expected = [_of_degree(vectors, size - 1), 0, spread * _of_degree(vectors, size + 1)]
        return zero(*(whole.coeff(scale, power) - term for power, term in enumerate(expected)))

    return holds(2) and holds(3)


def _drift_constant(size: int) -> sp.Expr:
    """C of the drift equation for the tensor whose entries with indices summing to size - 1 are equal."""
    indices = list(product(range(size), repeat=3))
    core, next_core = (sp.Matrix([int(sum(i) == degree) for i in indices]) for degree in (size - 1, size + 1))

    def actions(tensor: sp.Matrix) -> list[sp.Matrix]:
        """For each mode, the change of the tensor under each elementary change of basis."""
        units = [sp.Matrix(size, size, unit) for unit in sp.eye(size**2).tolist()]
        lifted = [[[unit if n == mode else sp.eye(size) for n in range(3)] for unit in units] for mode in range(3)]
        return [sp.Matrix.hstack(*(sp.kronecker_product(*each) * tensor for each in mode)) for mode in lifted]

    moved = actions(core)
    null = sp.Matrix.hstack(*sp.Matrix.hstack(*moved).nullspace())
    parts = [moved[n] * null[n * size**2 : (n + 1) * size**2, :] for n in range(3)]
    lower = sum((parts[n].T * parts[p] for n in range(3) for p in range(n + 1)), sp.zeros(null.cols)) / sum(core)
    rescaling = next_core.T * sp.Matrix.hstack(*actions(next_core)) * null / sum(next_core)
    return 1 / (4 * (rescaling * lower.inv() * rescaling.T)[0])


@claim(
    "The drift equation gives f ~ 1 / (48 k) for the W tensor at rank 2, and 5 / (96 k) for its analogue at rank 3",
    "found the null space of the limit model and its mobility K in exact arithmetic",
)
def drift_constants() -> bool:
    return bool(_drift_constant(2) == sp.Rational(1, 48) and _drift_constant(3) == sp.Rational(5, 96))


@claim(
    "From a mirror-symmetric start on the W tensor, a power law of ALS itself can only be f ~ 1 / (48 k)",
    "solved the normal equations for a recurrence in one ratio, and balanced its leading terms",
)
def w_tensor_constant() -> bool:
    x0, x1, s, u, r, fall = sp.symbols("x0 x1 s u r fall", positive=True)
    # The components are (x0, x1) o (1, s) o (1, u) and minus its mirror image, which leaves these four entries.
    entry = 1 / sp.sqrt(3)
    f = ((x1 - entry) ** 2 + (x0 * s - entry) ** 2 + (x0 * u - entry) ** 2 + (x1 * s * u) ** 2) / 2
    best = sp.solve([f.diff(x0), f.diff(x1)], [x0, x1])
    # Each update lowers the ratio r = x1 / x0 by fall * r^5, so r^-4 grows by 12 * fall in a sweep.
    defect = (best[x1] / best[x0]).subs({s: r + fall * r**5, u: r}) - (r - fall * r**5)
    (found,) = sp.solve(sp.cancel(defect / r**5).subs(r, 0), fall)
    return zero(sp.cancel(f.subs(best).subs({s: r, u: r}) / r**4).subs(r, 0) / (12 * found) - sp.Rational(1, 48))


@claim(
    "For T000 = 2 and T011 = T101 = T110 = 1, normalized, the drift at the quartic rank-1 minimum gives 3 / (56 k^2)",
    "expanded f along its valley, and reduced M to the null vector of the Hessian",
)
def quartic_constant() -> bool:
    x, y, z, h = sp.symbols("x y z h")
    # With the best scale for (1, x) o (1, y) o (1, z), this is f up to a constant.
    f = -((2 + x * y + x * z + y * z) ** 2) / (14 * (1 + x**2) * (1 + y**2) * (1 + z**2))
    hessian, null = sp.hessian(f, (x, y, z)).subs({x: 0, y: 0, z: 0}), sp.ones(3, 1)
    rise = sp.series(f.subs({x: h, y: h, z: h}), h, 0, 5).removeO()  # by symmetry, the floor of the valley
    mass = (null.T * hessian.lower_triangular() * null)[0]
    return zero(*(hessian * null), rise.coeff(h, 2), mass**2 / (64 * rise.coeff(h, 4)) - sp.Rational(3, 56))


CLAIMS = (limit_expansion, drift_constants, w_tensor_constant, quartic_constant)
