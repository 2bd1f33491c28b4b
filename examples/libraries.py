"""One step of iterations from other libraries, wrapped for `analyze_map`, and its answer beside a real run's.

Each function returns (q, x0). The library's own tolerance is set to 0, so that every call takes a step.
It needs scikit-learn, POT, PyAMG, TensorLy and pyttb: pip install "cpanalysis[examples]".
"""

import warnings

import numpy as np

import cpanalysis as cpa


def random(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def low_rank(shape: tuple[int, ...], seed: int, noise: float = 0.1) -> np.ndarray:
    """A positive array of rank 2, with noise."""
    rng, letters = random(seed), "ijk"[: len(shape)]
    factors = [rng.random((n, 2)) ** 2 + 0.05 for n in shape]
    exact = np.einsum(f"{','.join(letter + 'r' for letter in letters)}->{letters}", *factors)
    return exact + noise * exact.mean() * rng.random(shape)


def gaussian_mixture(seed=0):
    """EM for a mixture, scikit-learn's `GaussianMixture`"""
    from sklearn.mixture import GaussianMixture

    data = random(seed).standard_normal((200, 1)) + np.repeat([[-1.5], [1.5]], 100, axis=0)

    def q(p):
        start = {"weights_init": p[0] / p[0].sum(), "means_init": p[1], "precisions_init": p[2]}
        fit = GaussianMixture(2, covariance_type="diag", max_iter=1, init_params="random", **start).fit(data)
        return fit.weights_, fit.means_, fit.precisions_

    return q, (np.array([0.5, 0.5]), np.array([[-1.0], [1.0]]), np.ones((2, 1)))


def nmf(seed=0, solver="cd"):
    """NMF by coordinate descent, scikit-learn"""
    from sklearn.decomposition import non_negative_factorization

    data, rng = low_rank((6, 5), seed), random(seed + 1)

    def q(f):
        return non_negative_factorization(data, *f, 2, init="custom", solver=solver, tol=0, max_iter=1)[:2]

    return q, (rng.random((6, 2)), rng.random((2, 5)))


def multiplicative_nmf(seed=0):
    """NMF by multiplicative updates, scikit-learn"""
    return nmf(seed, "mu")


def lasso(seed=0):
    """Coordinate descent, scikit-learn's `lasso_path`"""
    from sklearn.linear_model import lasso_path

    design = random(seed).standard_normal((30, 8)) + random(seed + 1).standard_normal((30, 1))
    target = design[:, :4].sum(axis=1) + random(seed + 2).standard_normal(30)
    return (lambda w: lasso_path(design, target, alphas=[0.3], coef_init=w, max_iter=1, tol=0)[1][:, 0]), np.zeros(8)


def smacof(seed=0):
    """Multidimensional scaling, scikit-learn's `smacof`"""
    from scipy.spatial.distance import cdist
    from sklearn.manifold import smacof

    points = random(seed).standard_normal((8, 3))
    return (lambda x: smacof(cdist(points, points), init=x, n_init=1, max_iter=1)[0]), points[:, :2]


def fast_ica(seed=0):
    """scikit-learn's `fastica`, in its parallel form"""
    from sklearn.decomposition import fastica

    sources = random(seed).laplace(size=(100, 3))
    white = 10 * np.linalg.qr(sources - sources.mean(axis=0))[0]
    return (lambda w: fastica(white, whiten=False, w_init=w, max_iter=1, tol=0)[1]), np.eye(3) + 0.2


def k_means(seed=0):
    """Lloyd's algorithm, scikit-learn's `k_means`"""
    from sklearn.cluster import k_means

    data = random(seed).standard_normal((60, 2))
    return (lambda centres: k_means(data, 3, init=centres, max_iter=1, tol=0)[0]), data[:3]


def sinkhorn(seed=0):
    """POT's `sinkhorn`, on its dual potentials"""
    import ot

    costs, masses = ot.dist(*random(seed).random((2, 6, 2))), np.full(6, 1 / 6)

    def q(potentials):
        log = ot.sinkhorn(masses, masses, costs, 0.05, numItermax=1, warmstart=potentials, log=True, warn=False)[1]
        return np.log(log["u"]), np.log(log["v"])

    return q, np.zeros((2, 6))


def multigrid(seed=0):
    """A V-cycle, PyAMG's `ruge_stuben_solver`"""
    import pyamg

    levels, b = pyamg.ruge_stuben_solver(pyamg.gallery.poisson((8, 8), format="csr")), random(seed).random(64)
    return (lambda x: levels.solve(b, x0=x, maxiter=1, tol=0)), np.zeros(64)


def restarted_gmres(seed=0):
    """A cycle of GMRES(5), SciPy's `gmres`"""
    from pyamg.gallery import poisson
    from scipy.sparse.linalg import gmres

    matrix, b = poisson((10, 10), format="csr"), random(seed).random(100)
    return (lambda x: gmres(matrix, b, x, rtol=1e-16, restart=5, maxiter=1)[0]), np.zeros(100)


def restarted_cg(seed=0):
    """Three steps of CG, SciPy's `cg`"""
    from pyamg.gallery import poisson
    from scipy.sparse.linalg import cg

    matrix, b = poisson((10, 10), format="csr"), random(seed).random(100)
    return (lambda x: cg(matrix, b, x, rtol=1e-16, maxiter=3)[0]), np.zeros(100)


def parafac(seed=0):
    """ALS, TensorLy's `parafac`"""
    from tensorly.decomposition import parafac

    data = low_rank((5, 4, 3), seed)
    return (lambda model: parafac(data, 2, n_iter_max=1, init=model, tol=0)), parafac(data, 2, n_iter_max=3)


def hooi(seed=0):
    """HOOI, TensorLy's `tucker`"""
    from tensorly.decomposition import tucker

    data = random(seed).standard_normal((5, 4, 3))
    return (lambda model: tucker(data, [2, 2, 2], n_iter_max=1, init=model, tol=0)), tucker(
        data, [2, 2, 2], n_iter_max=1
    )


def parafac2(seed=0):
    """TensorLy's `parafac2`"""
    from tensorly.decomposition import parafac2

    rng, weights = random(seed), np.array([[1, 0.2], [0.2, 1], [1, 1], [1, 0.5]])
    loadings, bases = rng.standard_normal((4, 2)), np.linalg.qr(rng.standard_normal((4, 5, 2)))[0]
    slices = list(bases * weights[:, None] @ loadings.T + 0.02 * rng.standard_normal((4, 5, 4)))
    model = parafac2(slices, 2, n_iter_max=5, random_state=seed, linesearch=False)

    def q(factors):
        start = (None, factors, model.projections)  # each step begins by computing the projections afresh
        return parafac2(slices, 2, n_iter_max=1, n_iter_parafac=1, init=start, tol=0, linesearch=False).factors

    return q, model.factors


def cp_als(seed=0):
    """ALS, pyttb's `cp_als`"""
    import pyttb

    data = pyttb.tensor(low_rank((5, 4, 3), seed))
    start = pyttb.ktensor([random(seed + n).random((n, 2)) for n in data.shape])
    return (lambda model: pyttb.cp_als(data, 2, maxiters=1, init=model, printitn=0)[0]), start


def cp_apr(seed=0):
    """Poisson CP, pyttb's `cp_apr`"""
    import pyttb

    counts = pyttb.tensor(random(seed).poisson(200 * low_rank((4, 3, 3), seed)).astype(float))
    start = pyttb.ktensor([random(seed + n).random((n, 2)) for n in counts.shape])
    options = {"maxiters": 1, "maxinneriters": 1, "stoptol": 0, "printitn": 0}
    return (lambda model: pyttb.cp_apr(counts, 2, init=model, **options)[0]), start


ITERATIONS = [gaussian_mixture, nmf, multiplicative_nmf, lasso, smacof, fast_ica, k_means, sinkhorn, multigrid]
ITERATIONS += [restarted_gmres, restarted_cg, parafac, hooi, parafac2, cp_als, cp_apr]


def entries(state) -> np.ndarray:
    """All the numbers in a state, or in a model of TensorLy or pyttb."""
    if hasattr(state, "factor_matrices"):
        state = state.weights, state.factor_matrices
    return state.ravel() if isinstance(state, np.ndarray) else np.concatenate([*map(entries, state)])


def real_factor(q, x0) -> float:
    """The factor by which the steps of a plain loop shrink from 1e-7 to 1e-11, signs aside. 0 if they end at once."""
    x, before, steps = x0, np.abs(entries(x0)), [1.0]
    while steps[-1] > 1e-11 and len(steps) < 10_000:
        now = np.abs(entries(x := q(x)))
        steps.append(np.linalg.norm(now - before) / np.linalg.norm(now))
        before = now
    late = [step for step in steps if step < 1e-7]
    return (late[-1] / late[0]) ** (1 / (len(late) - 1)) if len(late) > 1 else 0.0


def row(wrapped) -> str:
    a = cpa.analyze_map(*wrapped())
    answer = str(a.law.kind) if a.law.rho_range is None else f"{a.rho or 0:.4f}"
    if a.law.measured and a.law.rho_range:
        answer = "measured: {:.3f} to {:.3f}".format(*a.law.rho_range)
    return f"| {wrapped.__doc__} | {a.neutral} | {answer} | {real_factor(*wrapped()):.4f} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the libraries warn that one step does not converge
    print("| Iteration | Neutral directions | `analyze_map` | A real run |\n|---|---|---|---|")
    for wrapped in ITERATIONS:
        print(row(wrapped), flush=True)
