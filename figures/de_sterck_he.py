"""The experiments of De Sterck and He that several figures share: their problems, runs and kinds of panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

import cpanalysis as cpa
import cptheory
from cpanalysis.plots import line_style, plot_eigenvalues, plot_slope
from style import legend_below, theory_style

COLLINEARITIES = (0.5, 0.7, 0.9)
RANK = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """A collinear test tensor of Section 6, its minimum x*, and one start for all methods."""

    c: float
    seed: int

    @cached_property
    def tensor(self) -> NDArray:
        return cpa.gallery.paper_tensor(self.c, seed=self.seed)

    @cached_property
    def analysis(self) -> cpa.Analysis:
        return cpa.analyze(self.tensor, RANK)

    @cached_property
    def start(self) -> list[NDArray]:
        """Factors with entries uniform on [0, 1]."""
        rng = np.random.default_rng(self.seed)
        return [rng.random((size, RANK)) for size in self.tensor.shape]

    @cached_property
    def hessian_eigenvalues(self) -> NDArray:
        """In rising order, so those of the scaling directions come first."""
        return np.linalg.eigvalsh(self.analysis.hessian.toarray())

    @property
    def floor(self) -> float:
        """The rounding error of f, which is a difference of terms of size |Z|^2."""
        return 4 * np.finfo(float).eps * float(np.sum(self.tensor**2))

    def on_grid(self, scheme: str) -> cptheory.Optimum:
        """The best coefficients of a scheme on ALS, by the brute-force search of Table S.1."""
        return cptheory.grid_search(self.analysis.eigenvalues, scheme, neutral=self.analysis.neutral)

    def excess(self, method: str, **options: Any) -> NDArray:
        """f(x_k) - f(x*) along a run from the start, until rounding hides it."""
        if method.startswith(("aa", "ngmres", "saa")):
            options = {"curvature": 1e-2, **options}  # the paper's nearly exact line search
        run = cpa.fit(self.tensor, method=method, init=self.start, tol=1e-10, **options)
        if not np.allclose(run.model.full(), self.analysis.model.full(), rtol=0, atol=1e-7):
            raise RuntimeError(f"{method} did not reach x* for c = {self.c}, seed {self.seed}: {run!r}")
        excess = np.sum(self.tensor**2) * (run.history.objective - self.analysis.relative_error**2 / 2)
        return self.down_to_floor(excess)

    def down_to_floor(self, values: NDArray) -> NDArray:
        """A history that ends on the floor, at the first step that reaches it."""
        reached = np.flatnonzero(values <= self.floor)
        return np.append(values[: reached[0]], self.floor) if reached.size else values


@cache
def problem(c: float, seed: int = 0) -> Problem:
    """Seed 0 gives the paper's own tensors. Scripts that run in one process share the analysis."""
    return Problem(c, seed)


def draw_spectrum(ax: Axes, title: str, eigenvalues: NDArray, neutral: int, circles: Mapping[str, float]) -> None:
    """Eigenvalues and labelled circles, inside the unit circle."""
    labelled = {f"${symbol}$ = {radius:.4f}": radius for symbol, radius in circles.items()}
    plot_eigenvalues(eigenvalues, ax, circles=labelled, neutral=neutral)
    ax.set(title=title, xticks=(-1, -0.5, 0, 0.5, 1), yticks=(-1, -0.5, 0, 0.5, 1))
    legend_below(ax)


def draw_als(ax: Axes, analysis: cpa.Analysis, subject: str) -> None:
    """The spectrum of q' for ALS."""
    draw_spectrum(ax, f"$q'$ of ALS, {subject}", analysis.eigenvalues, analysis.neutral, {r"\rho(q')": analysis.rho})


def draw_saa1_als(ax: Axes, analysis: cpa.Analysis) -> None:
    """The spectrum of T at the coefficient (3.19), with the circle of (3.18) on which Conjecture 3.2 has it end."""
    predicted = cptheory.saa1_for_eigenvalue(analysis.rho)
    _draw_accelerated_als(ax, analysis, "saa1", predicted.beta[0], {r"\rho_p": predicted.rho})


def draw_sngmresr1_als(ax: Axes, problem: Problem) -> None:
    """The spectrum of T at the coefficient of Table S.1, with the circle of the lower bound (S.8)."""
    bound = cptheory.sngmresr1_lower_bound(problem.analysis.eigenvalues)
    (beta,) = problem.on_grid("sngmresr1").beta
    _draw_accelerated_als(ax, problem.analysis, "sngmresr1", beta, {r"\rho_{p,N}": bound.rho})


def _draw_accelerated_als(
    ax: Axes, analysis: cpa.Analysis, scheme: str, beta: float, circles: Mapping[str, float]
) -> None:
    values = analysis.companion_spectrum(scheme, beta)
    title = rf"$T$ of {cptheory.Scheme.parse(scheme).label}-ALS, $\rho(T)$ = {np.abs(values).max():.4f}"
    draw_spectrum(ax, title, values, analysis.neutral, circles)


def draw_descent(left: Axes, right: Axes, problem: Problem, scheme: str) -> None:
    """The spectra of q' for steepest descent and of T for a scheme on it, at the parameters of Table 1."""
    rate, neutral = problem.analysis.rates[f"{scheme}-sd"], problem.analysis.neutral
    plain = 1 - rate.options["alpha"] * problem.hessian_eigenvalues[neutral:]
    draw_spectrum(left, f"$q'$ of SD, $c$ = {problem.c}", plain, neutral, {r"\rho(q')": np.abs(plain).max()})
    values = cptheory.companion_spectrum(plain, scheme, rate.beta, neutral=neutral)
    title = rf"$T$ of {cptheory.Scheme.parse(scheme).label}-SD, $\rho(T)$ = {np.abs(values).max():.4f}"
    draw_spectrum(right, title, values, neutral, {r"\rho^*": rate.rho})


def draw_histories(
    ax: Axes, problem: Problem, curves: Mapping[str, NDArray], slopes: Sequence[tuple[str, float, str]] = ()
) -> None:
    """Curves of f - f*, and slopes (name, rho, curve) that fall as rho^2 (Remark S.9) beside a curve's tail."""
    for index, (label, excess) in enumerate(curves.items()):
        ax.semilogy(excess, label=label, **line_style(index))
    ax.set(xlabel="iteration $k$", ylabel="$f(x_k) - f(x^*)$", title=f"$c$ = {problem.c}")
    ax.locator_params(axis="x", integer=True)
    *_, second, longest = sorted(map(len, curves.values()))
    ax.set(xlim=(0, min(1.2 * longest, 3 * second)), ylim=(problem.floor, 1e5))
    for index, (name, rho, beside) in enumerate(slopes):
        style = theory_style(index, list(curves).index(beside))
        _draw_slope(ax, rho**2, curves[beside], label=rf"$\rho_\mathrm{{{name}}}$ = {rho:.4f}", **style)
    legend_below(ax)


def _draw_slope(ax: Axes, factor: float, curve: NDArray, **style: Any) -> None:
    """A line from the height 1e-3 down, which passes just above the curve's tail."""
    tail = np.flatnonzero(curve < 1e-7)
    step = tail[np.argmax(np.log(curve[tail]) - tail * np.log(factor))]
    height = 4 * curve[step]
    plot_slope(ax, factor, (step, height), (step + np.log(1e-3 / height) / np.log(factor), ax.get_xlim()[1]), **style)


def draw_window_one(ax: Axes, problem: Problem) -> None:
    """AA(1), NGMRES(1) and Nesterov's method on ALS, against the optimal stationary factors."""
    methods = {"ALS": "als", "AA(1)-ALS": "aa1-als", "NGMRES(1)-ALS": "ngmres1-als", "Nesterov-ALS": "nesterov-als"}
    slopes = [
        ("ALS", problem.analysis.rho, "ALS"),
        ("sAA(1)", problem.analysis.rates["saa1-als"].rho, "AA(1)-ALS"),
        ("sNGMRES(1)", problem.on_grid("sngmres1").rho, "NGMRES(1)-ALS"),
    ]
    draw_histories(ax, problem, {label: problem.excess(method) for label, method in methods.items()}, slopes)


def draw_long_windows(ax: Axes, problem: Problem) -> None:
    """AA and NGMRES with windows 10 and infinity, against GMRES on the linearized problem and its bound."""
    analysis = problem.analysis
    curves = {
        f"{name}({shown})-ALS": problem.excess(f"{name.lower()}{window}-als")
        for name in ("AA", "NGMRES")
        for window, shown in (("inf", r"$\infty$"), (10, 10))
    }
    error = np.concatenate([factor.ravel(order="F") for factor in problem.start]) - analysis.x
    for label, system in (("GMRES", "linearized"), ("GMRES-B", "projected")):
        curves[label] = problem.down_to_floor(analysis.gmres(system, 100, error=error) ** 2)
    draw_histories(ax, problem, curves, [("sAA(1)", analysis.rates["saa1-als"].rho, "AA(10)-ALS")])
    for line in ax.lines[: len(curves) : 2]:  # the curves often coincide in pairs, so the lower one is made broad
        line.set(linewidth=3.5, markersize=7, alpha=0.45)
    if bound := analysis.field_of_values["euclidean"].bound:
        steps, label = np.array(ax.get_xlim()), rf"$(c_\beta \rho_\beta^k)^2$, $\rho_\beta$ = {bound.rho:.4f}"
        ax.plot(steps, bound.at(steps) ** 2, label=label, **theory_style(1))
    ax.set_ylabel(r"$f(x_k) - f(x^*)$, or $\|r_k\|^2 / \|r_0\|^2$")
    legend_below(ax)
