"""Methods made of other methods: Tucker compression before a fit, damped Newton steps, and `auto`."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import combinations, count, islice
from math import inf, isfinite
from typing import Any

import numpy as np

from cpsolvers.accelerators.momentum import Nesterov
from cpsolvers.arrays import Array
from cpsolvers.base.sweeps import Als, Sweep
from cpsolvers.data.equations import Equations
from cpsolvers.data.masked import MaskedData
from cpsolvers.method import Method
from cpsolvers.model.compression import Core, compression_pays, random_stream
from cpsolvers.model.curvature import GaussNewtonMatrix
from cpsolvers.model.degeneracy import DivergenceWatch, diverging_terms
from cpsolvers.model.elimination import elimination_flops
from cpsolvers.model.problem import ModelPoint, Problem
from cpsolvers.model.starts import redrawn, start_blocks
from cpsolvers.point import Point
from cpsolvers.requirements import COMPLETE_DATA, NO_BOUNDS, NO_FIXED_MODES, Requirement, require, require_count
from cpsolvers.second_order.damped import DAMPING_FLOOR, LARGEST_DIRECT_SOLVE, SOLVE_OVERHEAD, damped_step
from cpsolvers.second_order.models import ExactGaussNewton, InexactGaussNewton, Newton, QuadraticModel

# Newton steps avoid the scaling directions, and so bear less damping than Gauss-Newton ones.
_NEWTON_FLOOR = 1e-13
# Where a pass costs fewer flops, a second sweep after each step saves more steps than it costs.
_CHEAP_PASS = 2e7
# A start with a smaller gradient is near enough for Newton steps.
_WARM = 1e-2


@dataclass(frozen=True)
class _InexactAls(Sweep):
    """One Newton step on each block, which is all that a sweep between other steps needs under any other loss."""

    def update(self, mode: int, equations: Any, block: Array) -> Array:
        return equations.minimizer(block, most_steps=1)


def _sweep_for(problem: Problem) -> Sweep:
    return Als() if problem.data.loss.is_least_squares else _InexactAls()


def _is_bulky(problem: Problem) -> bool:
    """Whether the mask's pair contractions, which Newton steps need, would take much memory beside the tensor's."""
    pairs = sum(first * second for first, second in combinations(problem.structure.shape, 2))
    return isinstance(problem.data, MaskedData) and problem.structure.rank**2 * pairs > max(1e7, problem.data.size / 8)


def opening_sweeps(problem: Problem) -> int:
    """How long `Auto` stays with Nesterov's method: for the cost of several Newton steps, which may then be spared.

    Missing entries and constraints make those steps dear, as they rule out the small Gauss-Newton system.
    """
    if _is_bulky(problem):
        return 200
    is_dear = not problem.data.is_uniform or problem.constraints.nonnegative
    solve = min(elimination_flops(problem.structure), 5e8) if is_dear else 0
    return 20 + int(40 * solve / (8e6 + 8 * problem.pass_flops))


def _until(method: Method, start: ModelPoint, tol: float, max_iter: int) -> Iterator[Any]:
    """The iterates of a preliminary run, which has no history or status of its own."""
    previous: Point = start
    for point in islice(method.iterates(start), max_iter):
        if point is previous or not isfinite(point.f):
            return
        yield (previous := point)
        if point.gradient_norm <= tol:
            return


@dataclass(frozen=True)
class Compressed(Method):
    """`base` on a Tucker core, `margin` larger than the rank in each mode, and then on the tensor itself.

    Iterations on the core are not counted. One iterate is reported at its end, and one for each stretch of
    work worth 100 passes over the tensor, so that limits and Ctrl-C take effect.
    """

    base: Method
    margin: int = 2
    core_tol: float = 1e-7
    core_max_iter: int = 2000
    base_map = None

    def __post_init__(self) -> None:
        require(self.margin >= 0, "margin", "zero or more", self.margin)

    @property
    def name(self) -> str:
        return f"tucker-{self.base.name}"

    @property
    def overhead(self) -> float:
        return self.base.overhead

    @property
    def requires(self) -> tuple[Requirement, ...]:
        return (NO_BOUNDS, COMPLETE_DATA, NO_FIXED_MODES, *self.base.requires)

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        point = yield from self.on_core(start)
        yield from self.base.iterates(point)

    def on_core(self, start: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        problem, core = start.problem, Core(start.problem, self.margin)
        point, counted = core.projected(start), 0.0

        def lifted() -> ModelPoint:
            nonlocal counted
            problem.count(core.problem.flops - counted)
            counted = core.problem.flops
            return core.lifted(point)

        for point in _until(self.base, point, self.core_tol, self.core_max_iter):  # noqa: B007, B020
            if core.problem.flops - counted > 100 * max(problem.pass_flops, 1e7):
                yield lifted()
        yield (last := lifted())
        return last


@dataclass(frozen=True)
class DampedNewton(Method):
    """Levenberg-Marquardt with ALS sweeps after each step, and the exact Hessian once Gauss-Newton slows down.

    A sweep takes a straight step back to the floor of a curved valley, so that steps can be far longer.
    Gauss-Newton finds its way from afar, but converges only linearly when the residual is not small.
    """

    damping: float = 1e-2
    name = "newton"
    overhead = SOLVE_OVERHEAD

    def __post_init__(self) -> None:
        require(self.damping > 0, "damping", "positive", self.damping)

    def iterates(self, start: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        """Ends, returning the last point, if components diverge."""
        point, exact_hessian, watch = start, start.gradient_norm < 1e-5, DivergenceWatch()
        damping, sweep = min(self.damping, max(start.gradient_norm, DAMPING_FLOOR)), _sweep_for(start.problem)

        def land(x: Array) -> ModelPoint:
            swept = sweep(start.at(x))
            return sweep(swept) if start.problem.pass_flops < _CHEAP_PASS else swept

        while True:
            # Balance between steps, never within one: tiny gains can only be measured between nearby points.
            previous = point.rebalanced(beyond=1.5) or point
            model = self._model(previous, exact_hessian)
            floor = _NEWTON_FLOOR if exact_hessian else DAMPING_FLOOR
            point, damping = damped_step(previous, model, max(damping, floor), land, 0.1, floor)
            del model  # before the next one is built
            yield point
            if watch.is_clear(point):
                return point
            settled = previous.f - point.f < 1e-3 * point.f
            exact_hessian = settled and (exact_hessian or point.gradient_norm > 0.2 * previous.gradient_norm)

    @staticmethod
    def _model(point: ModelPoint, exact_hessian: bool) -> QuadraticModel:
        matrix = GaussNewtonMatrix.at(point)
        direct = matrix.direct_flops <= max(5e8, min(LARGEST_DIRECT_SOLVE, 3 * point.problem.pass_flops))
        if exact_hessian:
            return Newton(point, matrix, direct=direct)
        return ExactGaussNewton(point, matrix) if direct else InexactGaussNewton(point, matrix, 1e-2, 50)


def can_regrow(problem: Problem) -> bool:
    return problem.structure.rank > 1 and not (problem.structure.shared_modes or problem.constraints.fixed)


def regrown(point: ModelPoint, term: int, rng: np.random.Generator) -> ModelPoint:
    """The model refitted without one component, and then with one more that is fitted to its residual.

    That finds a component which is so weak that a random one would be drawn to the others.
    """
    problem = point.problem
    rest = problem.at_rank(problem.structure.rank - 1).point([np.delete(block, term, 0) for block in point.blocks])
    rest = [rest, *_until(DampedNewton(), Als()(rest), 1e-10, 15)][-1]
    drawn = start_blocks(problem.at_rank(1), "random", rng)
    point = problem.balanced_point([np.vstack([old, 1e-2 * new]) for old, new in zip(rest.blocks, drawn)])

    def last_alone(mode: int, equations: Equations, block: Array) -> Array:
        slope, stiffness = equations.value_and_slope(block)[1], np.atleast_2d(equations.curvature(block).diagonal).T
        row = block[-1] - slope[-1] / stiffness[-1]
        return np.vstack([block[:-1], np.maximum(row, block[-1] / 100) if mode in modes else row])

    modes = problem.constraints.nonnegative
    for _ in range(10):
        point = point.sweep(last_alone)
    return problem.balanced_point(point.blocks)


@dataclass(frozen=True)
class Auto(Method):
    """ALS, Nesterov-ALS, then `DampedNewton`: first on a Tucker core, if that is much smaller than the tensor.

    Components that diverge may only have met a swamp, so they are drawn afresh, up to `redraws` times in a row,
    before the run gives up.
    """

    redraws: int = 2
    cost = 10.0
    name = "auto"
    words = "the default: ALS, then Newton"
    overhead = SOLVE_OVERHEAD

    def __post_init__(self) -> None:
        require_count(self.redraws, "redraws")

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        if start.gradient_norm > 1e-4 and compression_pays(start.problem, 4):
            point = yield from Compressed(self, core_tol=1e-5, core_max_iter=80).on_core(start)
            point = yield from DampedNewton(1e-5).iterates(point)
        else:
            point = yield from self._sweeps(start)
            if start.gradient_norm > _WARM:
                nesterov, tol = (
                    Nesterov(_sweep_for(start.problem), gradient_restart=True),
                    1e-11 if _is_bulky(start.problem) else 1e-6,
                )
                for point in _until(nesterov, point, tol, opening_sweeps(start.problem)):  # noqa: B020
                    yield point
            point = yield from DampedNewton().iterates(point)
        while (freed := (yield from self._escape(point))) is not None:
            yield freed
            point = yield from DampedNewton().iterates(freed)

    @staticmethod
    def _sweeps(point: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        gain = inf
        for sweep in count(1):
            following = _sweep_for(point.problem)(point)
            yield following
            gain, earlier_gain, point = point.f - following.f, gain, following
            if sweep >= 2 and not 0 < gain < 0.1 * earlier_gain:
                break
        return point

    def _escape(self, stuck: ModelPoint) -> Generator[ModelPoint, None, ModelPoint | None]:
        """A better point whose components do not diverge, if new starts for those that do lead to one."""
        terms = diverging_terms(stuck, suspected=True)
        for attempt in range(self.redraws):
            rng = random_stream(attempt, purpose=3)
            is_regrown = attempt == 1 and terms and can_regrow(stuck.problem)
            point = Als()(regrown(stuck, terms[-1], rng) if is_regrown else redrawn(stuck, terms, rng))
            for point in _until(DampedNewton(), point, 1e-7, 60):  # noqa: B007, B020
                yield stuck.twin()  # it stays the iterate until a better one is found
            if point.f < stuck.f and not diverging_terms(point, suspected=True):
                return point
        return None
