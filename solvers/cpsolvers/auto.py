"""Methods made of other methods: Tucker compression before a fit, damped Newton steps, and `auto`."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice
from math import inf, isfinite, prod
from typing import Any

import numpy as np

from cpsolvers.base.sweeps import Als
from cpsolvers.data.intake import as_data
from cpsolvers.model.compression import dominant_subspaces
from cpsolvers.model.curvature import GaussNewtonMatrix
from cpsolvers.model.degeneracy import diverging_terms
from cpsolvers.model.problem import ModelPoint, Problem
from cpsolvers.model.starts import random_stream, start_blocks
from cpsolvers.point import Method, Point
from cpsolvers.second_order.damped import DAMPING_FLOOR, damped_step
from cpsolvers.second_order.models import ExactGaussNewton, InexactGaussNewton, Newton, QuadraticModel
from cpsolvers.settings import require

_ESCAPE_ATTEMPTS = 2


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

    def __post_init__(self) -> None:
        require(self.margin >= 0, "margin", "zero or more", self.margin)

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        point = yield from self.on_core(start)
        yield from self.base.iterates(point)

    def on_core(self, start: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        problem, structure = start.problem, start.problem.structure
        if problem.data.missing:
            raise ValueError("Tucker compression needs complete data; drop 'tucker-' from the method's name")
        sizes = [rows + self.margin for rows, _ in structure.block_shapes]
        bases, core = dominant_subspaces(problem.data, sizes, random_stream(0, purpose=2))
        small = Problem(as_data(core), replace(structure, shape=core.shape))
        point = small.balanced_point([block @ basis.conj().T for block, basis in zip(start.blocks, bases)])
        counted = 0.0

        def lifted() -> ModelPoint:
            nonlocal counted
            problem.count(small.flops - counted)
            counted = small.flops
            return problem.balanced_point([small.factor_unit * b @ basis for b, basis in zip(point.blocks, bases)])

        for point in _until(self.base, point, self.core_tol, self.core_max_iter):  # noqa: B007, B020
            if small.flops - counted > 100 * max(problem.pass_flops, 1e7):
                yield lifted()
        yield (last := lifted())
        return last


@dataclass(frozen=True)
class DampedNewton(Method):
    """Levenberg-Marquardt with an ALS sweep after each step, and the exact Hessian once Gauss-Newton slows down.

    The sweep takes a straight step back to the floor of a curved valley, so that steps can be far longer.
    Gauss-Newton finds its way from afar, but converges only linearly when the residual is not small.
    """

    damping: float = 1e-2

    def __post_init__(self) -> None:
        require(self.damping > 0, "damping", "positive", self.damping)

    def iterates(self, start: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        """Ends, returning the last point, if components diverge."""
        point, exact_hessian = start, start.gradient_norm < 1e-5
        damping = min(self.damping, max(start.gradient_norm, DAMPING_FLOOR))
        while True:
            # Balance between steps, never within one: tiny gains can only be measured between nearby points.
            previous = point.rebalanced(beyond=1.5) or point
            model = self._model(previous, exact_hessian)
            point, damping = damped_step(previous, model, damping, lambda x: Als()(start.at(x)), best_cut=0.1)
            yield point
            if point.component_norms.max() > 2 * start.component_norms.max() and diverging_terms(point):
                return point
            settled = previous.f - point.f < 1e-3 * point.f
            exact_hessian = settled and (exact_hessian or point.gradient_norm > 0.2 * previous.gradient_norm)

    @staticmethod
    def _model(point: ModelPoint, exact_hessian: bool) -> QuadraticModel:
        matrix = GaussNewtonMatrix.at(point)
        size = matrix.direct_size
        direct = size <= 800 or (size <= 3000 and size**3 / 3 < 3 * point.problem.pass_flops)
        if exact_hessian:
            return Newton(point, matrix, direct=direct)
        return ExactGaussNewton(point, matrix) if direct else InexactGaussNewton(point, matrix, 1e-2, 50)


@dataclass(frozen=True)
class Auto(Method):
    """ALS while it is quick, then `DampedNewton`: first on a Tucker core, if that is much smaller than the tensor.

    Components that diverge may only have met a swamp, so they are drawn afresh before the run gives up.
    """

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        if self._compression_pays(start):
            point = yield from Compressed(self, core_tol=1e-5, core_max_iter=60).on_core(start)
            point = yield from DampedNewton(1e-5).iterates(point)
        else:
            point = yield from self._sweeps(start)
            point = yield from DampedNewton().iterates(point)
        while (freed := (yield from self._escape(point))) is not None:
            yield freed
            point = yield from DampedNewton().iterates(freed)

    @staticmethod
    def _compression_pays(start: ModelPoint) -> bool:
        data = start.problem.data
        core = prod(min(size, rows + 4) for rows, size in start.problem.structure.block_shapes)
        return start.gradient_norm > 1e-4 and not data.missing and data.size > max(20 * core, 2e5)

    @staticmethod
    def _sweeps(point: ModelPoint) -> Generator[ModelPoint, None, ModelPoint]:
        gain = inf
        for sweep in count(1):
            following = Als()(point)
            yield following
            gain, earlier_gain, point = point.f - following.f, gain, following
            if sweep >= 2 and not 0 < gain < 0.1 * earlier_gain:
                break
        return point

    @staticmethod
    def _escape(stuck: ModelPoint) -> Generator[ModelPoint, None, ModelPoint | None]:
        """A better point whose components do not diverge, if new starts for those that do lead to one."""
        problem, structure, terms = stuck.problem, stuck.problem.structure, diverging_terms(stuck)
        for attempt in range(_ESCAPE_ATTEMPTS):
            blocks = list(start_blocks(problem, "random", random_stream(attempt, purpose=3)))
            for mode, block in enumerate(blocks):
                owners = np.arange(len(block)) if mode in structure.shared_modes else structure.term_of
                blocks[mode] = np.where(np.isin(owners, terms)[:, None], block, stuck.blocks[mode])
            point = Als()(problem.point(blocks))
            for point in _until(DampedNewton(), point, 1e-7, 60):  # noqa: B007, B020
                yield stuck.twin()  # it stays the iterate until a better one is found
            if point.f < stuck.f and not diverging_terms(point):
                return point
        return None
