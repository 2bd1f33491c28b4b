"""Values, gradients, curvature and gauge directions at arbitrary points, against their definitions."""

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.gauge import Gauge, balanced, canonical
from reference import PROBLEMS

KINDS = PROBLEMS | {
    "matrix": (reference.exact((5, 6), 4), 3),
    "mode of size 1": (reference.exact((5, 1, 6), 4), 3),
    "rank above a size": (reference.exact((7, 2, 8), 4), 4),
    "three free modes": (reference.exact((3, 4, 3, 5), 4), cpa.BlockTerms((2, 1), (1,))),
    "two shared modes": (reference.exact((3, 4, 3, 5), 4), cpa.BlockTerms((1, 3), (0, 2))),
}


@pytest.fixture(params=KINDS)
def case(request):
    tensor, rank = KINDS[request.param]
    return tensor / np.linalg.norm(np.nan_to_num(tensor)), reference.point_of(tensor, rank)


def residual(tensor, point):
    return np.nan_to_num(reference.full([factor.T for factor in point.factors]) - tensor).ravel().view(float)


def test_value_and_gradient(case):
    tensor, point = case
    assert point.f == pytest.approx(0.5 * np.linalg.norm(residual(tensor, point)) ** 2)
    jacobian = reference.differences(lambda x: residual(tensor, point.at(x)), point.x)
    np.testing.assert_allclose(point.gradient, jacobian.T @ residual(tensor, point), atol=1e-9)


def test_gauss_newton_matrix_and_its_inverse(case):
    tensor, point = case
    jacobian = reference.differences(lambda x: residual(tensor, point.at(x)), point.x)
    matrix, identity = GaussNewtonMatrix.at(point), np.eye(len(point.x))
    np.testing.assert_allclose(matrix.dense(), jacobian.T @ jacobian, atol=1e-9)
    np.testing.assert_allclose(matrix.apply(identity), matrix.dense(), atol=1e-13)
    expected = np.linalg.solve(matrix.dense() + 1e-3 * identity, point.gradient)
    np.testing.assert_allclose(matrix.inverse(1e-3)(point.gradient), expected, atol=1e-9)
    np.testing.assert_allclose(matrix.apply(matrix.inverse()(point.gradient)), point.gradient, atol=1e-9)


def test_hessian(case):
    point = case[1]
    hessian, expected = Hessian(point), reference.differences(lambda x: point.at(x).gradient, point.x)
    np.testing.assert_allclose(hessian.dense(), expected, atol=1e-8)
    np.testing.assert_allclose(hessian.apply(np.eye(len(point.x))), expected, atol=1e-8)
    np.testing.assert_allclose(hessian.apply(point.x), expected @ point.x, atol=1e-8)


def test_gauge_directions_are_the_null_space_of_the_model(case):
    point = case[1]
    gauge, matrix = Gauge(point.problem.structure, point.blocks), GaussNewtonMatrix.at(point).dense()
    assert np.abs(matrix @ gauge.basis).max() < 1e-13
    if point.problem.structure.sizes != (2, 1) or point.problem.structure.order == 3:  # else not generic
        assert gauge.basis.shape[1] == (np.linalg.eigvalsh(matrix) < 1e-12).sum()
    identity = np.eye(len(point.x))
    np.testing.assert_allclose(gauge.project(identity), identity - gauge.basis @ gauge.basis.T, atol=1e-13)


def test_canonical_form_keeps_the_tensor_and_forgets_the_gauge(case):
    tensor, point = case
    problem, structure = point.problem, point.problem.structure
    blocks = list(point.blocks)
    blocks[0], blocks[-1] = -1e3 * blocks[0], -1e-3 * blocks[-1]
    first, second = (problem.point(canonical(structure, b)) for b in (point.blocks, blocks))
    np.testing.assert_allclose(residual(tensor, first), residual(tensor, point), atol=1e-13)
    np.testing.assert_allclose(first.x, second.x, atol=1e-11)
    expected = np.linalg.norm(problem.point(balanced(structure, blocks)).gradient)
    assert problem.point(blocks).gradient_norm == pytest.approx(expected)


def test_differences_of_f_keep_their_digits_where_f_has_none():
    tensor = reference.exact()
    best = cpa.analyze(tensor, 2)._point
    near = best.at(best.x + 1e-10 * np.random.default_rng(0).standard_normal(len(best.x)))
    assert near.rise_from(best) == pytest.approx(0.5 * near.relative_error**2, rel=1e-4, abs=0)
