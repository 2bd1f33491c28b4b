"""The search of More and Thuente, on functions of one variable that are hard for it, and on a tensor."""

from math import cos, inf, pi, sin, sqrt

import pytest

import reference
from cpsolvers.line_search import more_thuente, wolfe_length


def rational(a):
    return -a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2


def quintic(a):
    a += 0.004
    return a**5 - 2 * a**4, 5 * a**4 - 8 * a**3


def rippled(a):
    value, slope = (a - 1) ** 2 / 0.02 + 0.005, (a - 1) / 0.01
    if abs(a - 1) >= 0.01:
        value, slope = abs(a - 1), (a - 1) / abs(a - 1)
    return value + 1.98 / (39 * pi) * sin(39 * pi * a / 2), slope + 0.99 * cos(39 * pi * a / 2)


def nearly_flat(a):
    left, right = sqrt((1 - a) ** 2 + 1e-6), sqrt(a * a + 1e-4)
    return 0.99 * left + 0.999 * right, 0.99 * (a - 1) / left + 0.999 * a / right


def searched(function, first, curvature):
    """The length that is found, the normalized function, and the lengths that were tried."""
    start, descent = function(0.0)[0], -function(0.0)[1]
    tried = []

    def normalized(length):
        tried.append(length)
        value, slope = function(length)
        return (value - start) / descent, slope / descent

    return wolfe_length(normalized, first, curvature), normalized, tried


@pytest.mark.parametrize("first", [1e-3, 0.1, 10, 1e3])
@pytest.mark.parametrize(
    ("function", "curvature"), [(rational, 0.1), (quintic, 0.1), (rippled, 0.1), (nearly_flat, 1e-3)]
)
def test_both_conditions_are_met_within_fifteen_trials_from_any_first_length(function, curvature, first):
    length, normalized, tried = searched(function, first, curvature)
    assert len(tried) <= 15
    value, slope = normalized(length)
    assert value <= -1e-4 * length and abs(slope) <= curvature


@pytest.mark.parametrize("first", [0.3, 1.5, 40])
def test_interpolation_is_exact_on_a_parabola(first):
    length, _, tried = searched(lambda a: (a * a / 2 - a, a - 1), first, 1e-3)
    assert length == pytest.approx(1) and len(tried) == 2


def test_an_overflow_shortens_the_step():
    length, *_ = searched(lambda a: (a * a / 2 - a, a - 1) if a < 3 else (inf, inf), 10, 0.01)
    assert length == pytest.approx(1, abs=0.01)


def test_without_an_acceptable_length_the_lowest_trial_is_taken():
    length, _, tried = searched(lambda a: (-a, -1.0), 1, 0.01)
    assert length == max(tried) and len(tried) <= 21
    assert searched(lambda a: (a, -1.0), 1, 0.01)[0] == 0


def test_a_point_of_a_tensor_meets_the_strong_wolfe_conditions():
    origin = reference.point_of(*reference.PROBLEMS["real"])
    point, step = more_thuente(origin, -origin.gradient)
    slope = origin.gradient @ origin.gradient
    assert point.f <= origin.f - 1e-4 * step * slope
    assert abs(point.gradient @ origin.gradient) <= 1e-2 * slope
    assert more_thuente(origin, origin.gradient) == (origin, 0)
