import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        (lambda u: -cp.square(u), "is concave"),
        (lambda u: cp.minimum(cp.pos(1 - u), 2), "composition rules cannot give minimum"),
        (lambda u: np.maximum(0, 1 - u), "not a CVXPY expression"),
        (lambda u: cp.sum(cp.pos(u)), "one value for each entry"),
        (lambda u: cp.pos(u - cp.Variable()), "no other variable"),
        (lambda u: -cp.log(u), "defined for every number"),
        (lambda u: cp.abs(cp.cumsum(u)), "each entry alone"),
    ],
)
def test_a_bad_loss_is_refused_with_the_reason(expression, reason):
    with pytest.raises(ValueError, match=reason):
        rc.Loss("mine", expression)


@pytest.mark.parametrize("name", ["quantile:1", "quantile:x", "hinge:2", "ramp"])
def test_unknown_names_are_refused(name):
    with pytest.raises(ValueError, match=r"quantile|hinge"):
        rc.Loss.named(name)


def test_pieces_are_recovered():
    loss = rc.Loss("three", lambda u: cp.maximum(-2 * u, 1 - u, 0, 0.5 * u - 3))
    np.testing.assert_allclose(loss.pieces(), [[-2, -1, 0, 0.5], [0, 1, 0, -3]], atol=1e-9)
    assert not loss.decreasing
    assert rc.Loss("exponential", lambda u: cp.exp(-u)).decreasing


@pytest.mark.parametrize("name", ["logistic", "hinge", "squared-hinge", "huber:0.5", "quantile:0.2"])
def test_tangents_touch_and_stay_below(name):
    loss, points, grid = rc.Loss.named(name), np.array([-3.0, 0.0, 0.4, 1.0, 7.0]), np.linspace(-20, 20, 4001)
    for hint in (None, np.full(5, 100.0)):
        slopes, intercepts = loss.tangents(points, hint)
        assert (np.outer(grid, slopes) + intercepts <= loss(grid)[:, None] + 1e-11).all()
    slopes, intercepts = loss.tangents(points)
    np.testing.assert_allclose(slopes * points + intercepts, loss(points), atol=1e-8)
