import numpy as np
import pandas as pd
import pytest

from rifle_cvx.imputation.constraints.indicators import indicator_sets
from rifle_cvx.preprocessing.encoding import encode, encode_table


def sets_in(table):
    encoding = encode_table(table)[0]
    return [
        (group.terms.tolist(), group.is_exact) for group in indicator_sets(encode(encoding.columns, table), encoding)
    ]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", ["float", "boolean"])
def test_full_sets_and_sets_without_their_reference_are_found(seed, dtype):
    rng = np.random.default_rng(seed)
    full, short = np.eye(4)[rng.choice(4, 500, p=[0.6, 0.2, 0.18, 0.02])], np.eye(4)[rng.choice(4, 500)][:, 1:]
    table = pd.DataFrame(np.hstack([full, rng.random((500, 3)) < [0.5, 0.1, 0.01], short])).astype(dtype)
    assert sets_in(table.mask(rng.random(table.shape) < 0.2)) == [([0, 1, 2, 3], True), ([7, 8, 9], False)]


def test_many_rare_levels_are_found_together():
    assert sets_in(np.eye(25)[np.random.default_rng(0).integers(25, size=200)]) == [(list(range(25)), True)]


@pytest.mark.parametrize(("n", "d", "share"), [(8, 6, 0.5), (40, 30, 0.1), (300, 40, 0.02), (1000, 8, 0.01)])
def test_independent_columns_make_no_set(n, d, share):
    rng = np.random.default_rng(0)
    for _ in range(10):
        assert sets_in(np.where(rng.random((n, d)) < 0.2, np.nan, rng.random((n, d)) < share)) == []


def test_columns_that_are_never_seen_together_make_no_set():
    ones = np.random.default_rng(0).integers(2, size=(400, 2)).astype(float)
    ones[:200, 0] = ones[200:, 1] = np.nan
    assert sets_in(ones) == []
