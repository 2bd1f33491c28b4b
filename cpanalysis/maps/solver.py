"""Whether a map's fixed point repels it, from a few evaluations of the map.

The way to a map's fixed point: every unknown to the tolerance, and where the plain iteration goes.
"""

from collections import deque
from dataclasses import dataclass, fields, replace
from math import inf, log
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import KrylovSchur, Operator, row_by_row
from cpanalysis.maps.problem import MapPoint, RootPoint, UserMap, on_objective
from cpsolvers import Anderson, History, Method, Status
from cpsolvers.engine import Interrupted, Stopping, drive, require
from cptheory import ConvergenceError
from cptheory.stationary.factor import Factor

_PRODUCTS = (4, 6, 10, 20)
# A run confirms repulsion if its error grows by this factor, or in its later half at a quarter of the predicted pace.
_ESCAPE, _LONGEST_RUN = 1e3, 40


def growth_at(point: MapPoint, noise: float) -> float | None:
    """The modulus of an eigenvalue of q' outside the unit circle, if one is found and a real run bears it out.

    `noise` is q's relative error. In many unknowns a weak instability among crowded eigenvalues can escape this.
    """
    sizes, step = np.maximum(point.scale.sizes, np.abs(point.state)), noise**0.5

    def product(direction: NDArray) -> NDArray:
        length = step / np.abs(direction).max()
        return (point.problem(point.state + length * sizes * direction) - point.image) / (length * sizes)

    # Next to a continuum of fixed points, the eigenvalue 1 is off in proportion to the residual.
    margin = min(0.1, 10 * step + 100 * point.gradient_norm)
    krylov = KrylovSchur(Operator(len(sizes), row_by_row(product)), np.empty((len(sizes), 0)), step)
    try:
        for count in _PRODUCTS:
            krylov.extend(count, Factor())
            ritz = krylov.ritz
            moduli = np.abs(ritz.enclosure.values)
            if (clear := moduli - ritz.reach - 100 * ritz.residuals > 1 + margin).any():
                top = int(np.where(clear, moduli, 0).argmax())
                growth, vector = float(moduli[top]), krylov.vector(top)
                errors = (sign * 10 * step * (vector.real + vector.imag) for sign in (1, -1))
                return growth if any(_grows(point, sizes, error, growth) for error in errors) else None
            if krylov.exhausted or (len(sizes) > sum(_PRODUCTS) and krylov.bounds(Factor())[1] < 1):
                break
    except ConvergenceError:  # the point is on the edge of q's domain
        pass
    return None


def _grows(point: MapPoint, sizes: NDArray, error: NDArray, growth: float) -> bool:
    """Whether plain steps go on enlarging an error. At a kink, differences show eigenvalues that no run does."""
    lengths = [float(np.linalg.norm(error))]
    for _ in range(int(np.clip(log(1e3) / log(growth), 8, _LONGEST_RUN))):
        error = (point.problem(point.state + sizes * error) - point.image) / sizes
        lengths.append(float(np.linalg.norm(error)))
        if not lengths[-1] < _ESCAPE * lengths[0]:
            return len(lengths) > 2 or bool(np.isfinite(lengths[-1]))  # the start may lie outside q's domain
    quarters = [part.max() for part in np.array_split(lengths, 4)]
    return quarters[3] > max(lengths[0], quarters[1] * growth ** (len(lengths) / 8))


# The plain steps in the first stretch, and between the marks of a trail.
_STRETCH = 16
_ENDS_TO_REVIEW = (Status.CONVERGED, Status.STALLED)
# Noise above this share of an unknown is no rounding error.
_ROUGHEST = 1e-3
# The plain steps that `analyze_map` takes before it accelerates: always, and at most.
_PLAIN_STEPS, _LONGEST_LEAD = 100, 1600
# Fixed points within this relative distance have the same rate to about three digits.
_NEAR = 1e-3
_FOUND = 1e-10
"""The relative residual up to which a point counts as fixed, if q's arithmetic is that good."""


@dataclass(frozen=True, eq=False)
class Path:
    """Iterates from x0, in one or more legs."""

    point: MapPoint
    """The best of the last leg."""
    last: MapPoint
    status: Status = Status.MAX_ITER
    legs: tuple[History, ...] = ()
    travels: bool = True
    floor: float | None = None
    """The residual that q's own noise leaves, if that is what ended the run."""
    growth: float | None = None
    """The factor by which `point` repels the plain iteration, if it was found to."""

    @property
    def iterations(self) -> int:
        return sum(len(leg) - 1 for leg in self.legs)

    @property
    def is_cut_short(self) -> bool:
        return self.status in (Status.INTERRUPTED, Status.MAX_TIME)

    @property
    def has_arrived(self) -> bool:
        return self.status is Status.CONVERGED or self.floor is not None

    @property
    def is_final(self) -> bool:
        return self.is_cut_short or (self.has_arrived and self.growth is None)

    @property
    def history(self) -> History:
        """A later leg's start takes the place of the end before it, being the same point measured anew."""
        columns = ([getattr(leg, field.name) for leg in self.legs] for field in fields(History))
        return History(*(np.concatenate([*(part[:-1] for part in parts), parts[-1][-1:]]) for parts in columns))


class _Trail:
    """Watches a run: its last iterate, its objective, and whether it is getting anywhere."""

    def __init__(self, start: MapPoint) -> None:
        self.last, self.objectives = start, list[float]()
        self._marks = deque([(start, 0.0)], maxlen=2)
        self._distance = 0.0

    def __call__(self, iteration: int, point: Any) -> None:
        self.objectives.append(point.objective)
        self.last, self._distance = point, self._distance + self.last.gradient_norm
        if iteration % _STRETCH == 0:
            self._marks.append((point, self._distance))

    @property
    def travels(self) -> bool:
        """Whether the latest steps add up, as on the way from a saddle, unlike those of a cycle or of chaos."""
        mark, distance = self._marks[0]
        return self.last.relative(self.last.state - mark.state) > (self._distance - distance) / 4


class Solver:
    """Runs on one map, which share a tolerance and a clock. `max_iter` limits each path."""

    def __init__(self, stopping: Stopping) -> None:
        self._stopping, self._began = stopping, perf_counter()

    def extend(self, path: Path, method: Method, steps: float = inf) -> Path:
        """Go on until each unknown has met the tolerance at the size that it turns out to have."""
        limit = int(min(self._stopping.max_iter, path.iterations + steps))
        try:
            while (path := self._leg(path, method, limit - path.iterations)).status in _ENDS_TO_REVIEW:
                point = path.point.resized()
                if point.gradient_norm <= self._stopping.tol:
                    if wait := point.steps_to_leave():
                        wait = min(wait, self._stopping.max_iter - path.iterations)
                        path = self._leg(replace(path, last=point), UserMap(), wait, tol=0)
                        if path.status is not Status.MAX_ITER or path.iterations >= limit:
                            return replace(path, point=path.last)
                        continue
                    status = Status.DIVERGED if self._ran_off(point) else Status.CONVERGED
                    return replace(path, point=point, status=status)
                if (point.scale.sizes < path.point.scale.sizes).any():
                    path = replace(path, last=point)
                elif point.gradient_norm <= 10 * (floor := point.relative(point.noise)) <= 10 * _ROUGHEST:
                    return replace(path, floor=floor)
                elif not (isinstance(method, UserMap) and path.travels):
                    break
        except KeyboardInterrupt:
            return replace(path, status=Status.INTERRUPTED)
        return path

    def _ran_off(self, point: MapPoint) -> bool:
        """Far out, x + c differs from x by less than any relative tolerance, and so it does at half the distance."""
        tol = self._stopping.tol
        far = np.abs(point.state) > max(1e3, 1e-4 / tol) * point.problem.start.scale.sizes
        return bool(far.any()) and point.at(np.where(far, point.x / 2, point.x)).gradient_norm <= 100 * tol

    def _leg(self, path: Path, method: Method, steps: int, **limits: Any) -> Path:
        trail, stopping = _Trail(path.last), replace(self._stopping, max_iter=steps, **limits)
        try:
            outcome = drive(on_objective(method, path.last.problem), path.last, stopping, trail, self._began)
        except Interrupted as stop:
            outcome = stop.outcome
        point, status, history = outcome
        if point.problem.objective is not None:
            unseen = np.full(len(history) - len(trail.objectives), np.nan)
            history = replace(history, objective=np.append(trail.objectives, unseen))
        return Path(point, trail.last, status, (*path.legs, history), trail.travels)

    def follow(self, start: Path, method: Method) -> Path:
        """Accelerate, and if that fails or ends at a repelling point, see where q itself goes.

        Where q alone gets nowhere, any fixed point will do.
        """
        first = self._checked(self.extend(start, method))
        if first.is_final:
            return first
        second = self._led_by_q(start, method if first.status is not Status.MAX_ITER else None)
        if second.has_arrived:
            return second
        needs_time = first.status is Status.MAX_ITER or self._is_under_way(start.last, second)
        if not (first.has_arrived or second.is_cut_short or needs_time):
            origin = start.point.problem.start
            root = RootPoint.of(origin.problem, origin.state, origin.image, origin.scale)
            if (last := self._checked(self.extend(Path(root, root), method))).has_arrived or last.is_cut_short:
                return last
        if first.has_arrived and not second.is_cut_short:
            return first
        best = min(first, second, key=lambda path: path.point.gradient_norm)
        return replace(best, status=second.status, floor=None)

    def finish(self, plain: Path, method: Method) -> Path:
        """Accelerate from the end of a plain run, and again from later ones for as long as that changes the result.

        From far away, acceleration can end at another fixed point than q would, above all on a continuum of them.
        """
        plain = (plain.iterations and _up_to_signs(plain)) or plain
        found = self.follow(plain, method)
        while found.is_final and not found.is_cut_short and 0 < plain.iterations <= _LONGEST_LEAD / 2:
            if found.point.problem is not plain.last.problem or _leads_to(plain.last, found.point):
                break
            before, plain = plain, self.extend(plain, UserMap(), plain.iterations)
            if plain.status is Status.INTERRUPTED or plain.has_arrived:
                return plain
            if plain.iterations == before.iterations or plain.status is not Status.MAX_ITER:
                break
            earlier, later = found, self._checked(self.extend(plain, method, 2 * found.iterations))
            if later.status is Status.INTERRUPTED or (later.has_arrived and later.growth is None):
                found = later
                if later.point.relative(later.point.state - earlier.point.state) <= _NEAR:
                    break
        return found

    def _is_under_way(self, start: MapPoint, plain: Path) -> bool:
        """Whether the plain iteration ran out of steps while it was converging."""
        is_nearer = plain.last.gradient_norm < plain.last.relative(start.state - start.image) / 2
        return is_nearer and plain.iterations >= self._stopping.max_iter

    def _led_by_q(self, plain: Path, method: Method | None) -> Path:
        """Ever longer stretches of plain steps, each followed by another try at acceleration."""
        steps = _STRETCH
        while plain.iterations < self._stopping.max_iter:
            before, plain = plain, self._checked(self.extend(plain, UserMap(), steps))
            if plain.status in (Status.MAX_ITER, Status.STALLED) and (aligned := _up_to_signs(plain)):
                return self.follow(aligned, method or UserMap())
            gains = plain.point.gradient_norm < 0.999 * before.point.gradient_norm
            if plain.status is not Status.MAX_ITER or not (gains or plain.travels or steps <= 2 * _STRETCH):
                break
            if gains and method and (retry := self._checked(self.extend(plain, method, 2 * steps))).is_final:
                return retry
            steps *= 2
        return plain

    def _checked(self, path: Path) -> Path:
        if not path.has_arrived:
            return path
        point, noise = path.point, max(path.point.problem.precision, path.floor or 0.0)
        try:
            # Better sizes cost evaluations, so they serve only to confirm.
            return replace(path, growth=growth_at(point, noise) and growth_at(point.in_own_units(), noise))
        except KeyboardInterrupt:
            return replace(path, status=Status.INTERRUPTED, floor=None)


def _leads_to(point: MapPoint, end: MapPoint) -> bool:
    """Whether q must go where acceleration went: the end is near, or q is affine on the way to it."""
    if end.relative(point.state - end.state) <= _NEAR:
        return True
    bend = end.problem((point.state + end.state) / 2) - (point.image + end.image) / 2
    return end.relative(bend) <= 1e-6 * end.relative(point.image - point.state) + 10 * end.problem.precision


def _up_to_signs(plain: Path) -> Path | None:
    """The same path on the map without its changes of sign or phase, if the plain iteration settles up to those."""
    point = plain.last.up_to_signs()
    return None if point is None else replace(plain, point=point, last=point, status=Status.MAX_ITER)


def fixed_point(start: MapPoint, tol: float | None, max_iter: int, max_time: float) -> MapPoint:
    """x*, by default to full accuracy. Plain steps choose the basin and Anderson acceleration finishes."""
    problem = start.problem
    stopping = Stopping(max(1e-13, 2 * problem.precision) if tol is None else tol, max_iter, max_time)
    require(stopping.tol > 0, "tol", "positive", tol)
    method = Anderson(UserMap(), int(np.clip(1e5 // start.x.size, 10, 100)))
    solver = Solver(replace(stopping, max_iter=max_iter + min(max_iter, _PLAIN_STEPS)))
    path = _uninterrupted(solver.extend(Path(start, start), UserMap(), min(max_iter, _PLAIN_STEPS)))
    if not (path.has_arrived or path.is_cut_short):
        path = _uninterrupted(solver.finish(Path(start, start) if path.status is Status.DIVERGED else path, method))
    if path.status is Status.MAX_TIME and path.point.gradient_norm > _FOUND:
        raise ValueError(f"no fixed point was found in {max_time:g} seconds; raise max_time, or loosen tol")
    if path.status is Status.DIVERGED or not (path.has_arrived or path.point.gradient_norm <= _FOUND):
        reason = "diverges or reaches a non-finite value" if path.status is Status.DIVERGED else "does not converge"
        raise ValueError(
            f"no fixed point was found: from x0 the iteration {reason}, with acceleration too. "
            "Start closer to a fixed point, damp the map, or raise max_iter"
            + (f". On the way q raised {problem.last_error}" if problem.last_error else "")
        )
    if tol is not None or path.is_cut_short:
        return path.point
    polished = _uninterrupted(Solver(Stopping(0, 20)).extend(Path(path.point, path.point), Anderson(UserMap(), 10)))
    return min(path.point, polished.point, key=lambda point: point.gradient_norm)


def _uninterrupted(path: Path) -> Path:
    if path.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return path
