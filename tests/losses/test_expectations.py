import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from validation.certificates.planted_margins import FORMULAS, mp

DECLARED = {
    "exponential": lambda u: cp.exp(-u),
    "power": lambda u: cp.power(cp.abs(u), 1.5),
    "hinge": lambda u: cp.max(cp.vstack([1 - u, 0 * u]), axis=0),
    "logistic": lambda u: cp.logistic(-u),
    "huber": lambda u: cp.huber(2 * u, 2) / 4,
}
CASES = [(name, rc.Loss(name, expression)) for name, expression in DECLARED.items()]
CASES += [(name, rc.Loss.named(name)) for name in FORMULAS if name not in ("exponential", "power") and " " not in name]


@pytest.mark.parametrize(("name", "loss"), CASES, ids=[name for name, _ in CASES])
def test_bounds_and_planes_hold_in_high_precision(name, loss):
    rng = np.random.default_rng(0)
    deviations = 10 ** rng.uniform(-3, 0.8 if name in ("exponential", "logistic") else 8, 12)
    means = rng.choice([0, 1], 12) + deviations * rng.uniform(-4, 4, 12)
    result = loss.normal(means, deviations, 1e-8)
    truths = [FORMULAS[name](mp.mpf(m), mp.mpf(s)) for m, s in zip(means, deviations, strict=True)]
    points = np.array([np.ones(12), means, deviations])
    below = result.planes @ points - result.errors @ np.abs(points)
    for k, truth in enumerate(truths):
        assert below[:, k].max() <= truth <= result.upper[k]
        assert result.upper[k] - below[k, k] <= (1e-5 if deviations[k] < 0.1 else 3e-8) * truth
        assert result.value[k] == pytest.approx(float(truth), rel=1e-8)


def test_a_changed_parameter_is_seen():
    edge = cp.Parameter(value=1.0)
    loss = rc.Loss("hinge", lambda u: cp.pos(edge - u))
    assert loss.pieces()[1][0] == 1
    edge.value = 3.0
    assert loss.normal(np.zeros(1), np.zeros(1), 1e-9).value == pytest.approx([3.0])


@pytest.mark.parametrize(
    "expression", [lambda u: cp.max(cp.vstack([-u, 2 * u - 1]), axis=0), lambda u: cp.maximum(-u, 2 * u - 1)]
)
def test_lines_are_found_to_rounding(expression):
    np.testing.assert_allclose(rc.Loss("two", expression).pieces(), [[-1, 2], [0, -1]], atol=5e-15, rtol=0)
