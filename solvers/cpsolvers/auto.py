"""Methods made of other methods: Tucker compression before a fit, and `auto`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from math import inf, prod

import numpy as np

from cpsolvers.base.sweeps import Als
from cpsolvers.data.tensor import as_data
from cpsolvers.driver import Status, Stopping, drive
from cpsolvers.model.compression import dominant_subspaces
from cpsolvers.model.degeneracy import diverging_terms
from cpsolvers.model.problem import ModelPoint, Problem
from cpsolvers.point import Method, Point
from cpsolvers.second_order.damped import DAMPING_FLOOR, damped_step
from cpsolvers.second_order.models import ExactGaussNewton, InexactGaussNewton, Newton, QuadraticModel


@dataclass(frozen=True)
class Compressed(Method):
    """`base` on a Tucker core, `margin` larger than the rank in each mode, and then on the tensor itself.

    The whole fit of the core counts as the first iteration.
    """

    base: Method
    margin: int = 2
    core_tol: float = 1e-7
    core_max_iter: int = 2000

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        point = self.fit_core(start)
        yield point
        yield from self.base.iterates(point)

    def fit_core(self, start: ModelPoint) -> ModelPoint:
        problem, structure = start.problem, start.problem.structure
        if problem.data.missing:
            raise ValueError("Tucker compression needs complete data; drop 'tucker-' from the method's name")
        sizes = [rows + self.margin for rows, _ in structure.block_shapes]
        bases, core = dominant_subspaces(problem.data, sizes, np.random.default_rng(0))
        small = Problem(as_data(core), replace(structure, shape=core.shape))
        blocks = [block @ basis.conj().T for block, basis in zip(start.blocks, bases)]
        outcome = drive(self.base, small.balanced_point(blocks), Stopping(self.core_tol, self.core_max_iter))
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        problem.count(small.work.evaluations * small.pass_flops)
        return problem.balanced_point([small.factor_unit * b @ basis for b, basis in zip(outcome.point.blocks, bases)])


@dataclass(frozen=True)
class DampedNewton(Method):
    """Levenberg-Marquardt on balanced factors, with the exact Hessian once Gauss-Newton has slowed down.

    Gauss-Newton finds its way from afar but converges only linearly when the residual is not small.
    """

    damping: float = 1e-2

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        problem, damping = start.problem, min(self.damping, max(start.gradient_norm, DAMPING_FLOOR))
        point, exact_hessian = start, start.gradient_norm < 1e-5
        while True:
            previous = point
            point, damping = damped_step(
                point,
                self._model(point, exact_hessian),
                damping,
                lambda x: problem.balanced_point(problem.structure.unpack(x)),
                best_cut=0.1,
            )
            yield point
            if point.component_norms.max() > 2 * start.component_norms.max() and diverging_terms(point):
                return
            settled = previous.f - point.f < 1e-3 * point.f
            exact_hessian = settled and (exact_hessian or point.gradient_norm > 0.05 * previous.gradient_norm)

    @staticmethod
    def _model(point: ModelPoint, exact_hessian: bool) -> QuadraticModel:
        problem = point.problem
        structure = problem.structure
        size = sum(rows * (i if problem.data.missing else min(i, structure.rank)) for rows, i in structure.block_shapes)
        direct = size <= 300 or (size <= 3000 and size**3 / 3 < 3 * problem.pass_flops)
        if exact_hessian:
            return Newton(point, direct=direct)
        return ExactGaussNewton(point) if direct else InexactGaussNewton(point, 1e-2, 50)


@dataclass(frozen=True)
class Auto(Method):
    """ALS while it is quick, then `DampedNewton`: first on a Tucker core, if that is much smaller than the tensor."""

    def iterates(self, start: ModelPoint) -> Iterator[Point]:
        point, problem = start, start.problem
        core = prod(min(size, rows + 4) for rows, size in problem.structure.block_shapes)
        if start.gradient_norm > 1e-4 and not problem.data.missing and problem.data.size > max(20 * core, 2e5):
            point = Compressed(self, core_tol=1e-5, core_max_iter=200).fit_core(start)
            yield point
            yield from DampedNewton(1e-5).iterates(point)
            return
        gain = inf
        for sweep in count():
            following = Als()(point)
            yield following
            gain, earlier_gain, point = point.f - following.f, gain, following
            if sweep >= 2 and not 0 < gain < 0.3 * earlier_gain:
                break
        yield from DampedNewton().iterates(problem.balanced_point(point.blocks))
