import numpy as np
import pytest

import rifle_cvx as rc


def test_limits_and_support():
    box = rc.Box([1.0, -2.0], [0.5, 1.0])
    assert box.lower.tolist() == [0.5, -3.0]
    assert box.upper.tolist() == [1.5, -1.0]
    assert box.support(np.array([2.0, -1.0])) == 2 * 1.5 + 3.0


def test_a_box_does_not_change_with_its_inputs():
    center = np.eye(2)
    box = rc.Box(center, 0.1)
    center[0, 0] = 9
    assert box.center[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        box.center[0, 0] = 9


@pytest.mark.parametrize(
    ("center", "half_width", "message"),
    [
        ([1, 2], [0.1, -0.1], r"half_width is negative \(-0.1\) at entry 1"),
        (np.eye(2), [[0, -1], [-1, 0]], "negative .* at row 0, column 1"),
        ([[1, 2], [3, 1]], 0.1, "center is not symmetric: row 0, column 1 is 2.0"),
        (np.eye(2), [[0.1, 0.2], [0.3, 0.1]], "half_width is not symmetric: row 0, column 1"),
        ([1, np.inf], 0.1, "center must be finite, but is inf at entry 1"),
        ([1, 2], [np.nan, 1], "half_width must be finite"),
        ([1, 2], [1, 2, 3], r"shape \(3,\), but center has shape \(2,\)"),
        (np.ones((2, 3)), 0.1, "square matrix"),
        (["a"], 0.1, "real numbers"),
    ],
)
def test_bad_boxes(center, half_width, message):
    with pytest.raises(ValueError, match=message):
        rc.Box(center, half_width)


def test_bad_problems():
    C, b = rc.Box(np.eye(2), 0.1), rc.Box([1, 2], 0.1)
    with pytest.raises(ValueError, match="C has 2 columns, but b has length 3"):
        rc.RidgeProblem(C, rc.Box([1, 2, 3], 0.1), 0.1)
    with pytest.raises(ValueError, match="ridge must be a finite number of at least 0"):
        rc.RidgeProblem(C, b, -1)
    with pytest.raises(TypeError, match="C must be a Box"):
        rc.RidgeProblem(np.eye(2), b, 0.1)
    with pytest.raises(ValueError, match="C must be a box around a matrix"):
        rc.RidgeProblem(b, b, 0.1)
