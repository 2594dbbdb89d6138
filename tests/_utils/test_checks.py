import numpy as np
import pandas as pd
import polars as pl
import pytest

from rifle_cvx._utils.checks import check_weights


@pytest.mark.parametrize("scale", [1e-300, 0.1, 5e307])
def test_weights_are_rescaled_and_the_given_ones_left_alone(scale):
    given = np.array([1.0, 0.0, 3.0]) * scale
    assert check_weights(given, 3) == pytest.approx([0.5, 0.0, 1.5])
    assert given[0] == scale
    assert (check_weights([scale] * 7, 7) == 1).all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, -2], "w is negative in data row 2 and 1 more"),
        ([1, 2, np.inf], "w is infinite in data row 3;"),
        ([np.nan, 1, 1], "w is missing in data row 1"),
        ([1, None, 1], "w is missing in data row 2"),
        (pd.Series([1, pd.NA, 1], dtype=object), "w is missing in data row 2"),
        (pd.Series([1, None, 1], dtype="Int64"), "w is missing in data row 2"),
        (pl.Series([1, None, 1]), "w is missing in data row 2"),
        ([1, 1], "each of the 3 rows"),
        (np.ones((3, 2)), "each of the 3 rows"),
        ([0, 0, 0], "zero in every row"),
        ("column", "must be numbers"),
        (pd.Series(["a", "b", "c"]), "must be numbers"),
        ([1j, 1, 1], "must be numbers"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        check_weights(weights, 3, "w")
