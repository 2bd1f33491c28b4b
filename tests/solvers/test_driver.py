"""The one loop: how a run ends, how it is taken up again, and what it counts."""

from dataclasses import dataclass
from itertools import islice
from math import inf

import numpy as np

import cpanalysis as cpa
import reference
from cpsolvers import Als, Anderson, Method, Status
from cpsolvers.engine import Course, Stopping, drive

TENSOR = cpa.gallery.collinear((6, 5, 4), 2, 0.8)


def start():
    return reference.point_of(TENSOR, 2)


def test_the_callers_own_test_ends_a_run_at_the_first_point_that_passes_it():
    whole = drive(Als(), start(), Stopping(0, 20)).history.objective
    point, status, history = drive(Als(), start(), Stopping(0, 20), until=lambda point: point.f <= whole[7])
    assert (status, len(history), point.f) == (Status.CONVERGED, 8, whole[7])


def test_a_course_that_is_left_goes_on_where_it_was():
    course = Course(Anderson(Als(), 3), start(), Stopping(0, 9))
    first = list(islice(course, 4))
    assert course.status is None
    values = [point.f for point in (*first, *course)]
    assert course.status is Status.MAX_ITER
    np.testing.assert_array_equal(values, drive(Anderson(Als(), 3), start(), Stopping(0, 9)).history.objective)


def test_a_start_that_is_not_checked_takes_one_step():
    best = drive(Anderson(Als(), 5), start(), Stopping(1e-12)).point
    lengths = [len(drive(Als(), best, Stopping(1e-6, 9, check_every=1, checks_start=c)).history) for c in (True, False)]
    assert lengths == [1, 2]


@dataclass(frozen=True)
class Idle(Method):
    def iterates(self, start):
        while True:
            yield start.twin()


def test_patience_decides_when_a_run_has_stalled():
    statuses = [drive(Idle(), start(), Stopping(max_iter=30, patience=patience)).status for patience in (10, inf)]
    assert statuses == [Status.STALLED, Status.MAX_ITER]


def test_effort_is_the_same_in_every_run_and_counts_a_methods_own_work():
    def effort(window):
        return drive(Anderson(Als(), window, safeguard=False), start(), Stopping(0, 8, check_every=1)).history.effort

    np.testing.assert_array_equal(effort(1), effort(1))
    assert (np.diff(effort(1)) > 0).all()
    assert effort(20)[-1] > effort(1)[-1]


def test_joined_histories_add_up_their_effort():
    point, _, first = drive(Als(), start(), Stopping(0, 3))
    second = drive(Als(), point, Stopping(0, 3)).history
    np.testing.assert_allclose(first.then(second).effort, np.append(first.effort, second.effort[1:]))
