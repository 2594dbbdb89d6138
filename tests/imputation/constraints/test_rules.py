import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from rifle_cvx.imputation.constraints.rules import EditRules
from rifle_cvx.preprocessing.encoding import encode_table

NAN = np.nan


def rules_on(texts, names="abcd", bounds=None, unit=1.0):
    table = pd.DataFrame(unit * np.random.default_rng(0).normal(size=(20, len(names))), columns=list(names))
    return EditRules.parse(texts, encode_table(table)[0], bounds)


def repaired(rules, values, missing, low=-np.inf, high=np.inf, whole=False, scale=1.0):
    values, ones = np.array(values, dtype=float), np.ones(np.shape(values)[1])
    return rules.repaired(
        values, np.array(missing, dtype=bool), np.array([low * ones, high * ones]), whole * ones, scale * ones
    )


@pytest.mark.parametrize(
    ("text", "margins"),
    [
        ("a <= b", [1]),
        ("0 ≤ a < 2*(b + 1) - 1e0", [1, 4]),
        ("-a/4 >= b - 3 and b > .5", [0.75, 1.5]),
        ("`net pay` + class >= Sepal.Length", [2]),
        ("a = b", []),
    ],
)
def test_margins_are_the_slack_of_each_inequality(text, margins):
    rules = rules_on(text, ["a", "b", "net pay", "class", "Sepal.Length"])
    assert rules.margins(np.array([[1.0, 2, 3, 4, 5]])).tolist() == [margins]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a == b + cost"], "names 'cost', which is no column"),
        (["a == b * c"], "multiplies columns"),
        (["a == 1 / c"], "divides by a column"),
        (["a == b / 0"], "divides by zero"),
        (["a == b ** 2"], "not linear"),
        (["a == print(b)"], "not linear"),
        (["a <= 1e999"], "not linear"),
        (["a == 'b'"], "backticks, not quotes"),
        (["a + b"], "must compare"),
        (["a != b"], "must compare"),
        (["a < 1 or b < 1"], "must compare"),
        (["a == b +"], "cannot be read"),
        (["a == b # + c"], "cannot be read"),
        ([""], "cannot be read"),
        (["1 < 2"], "names no column"),
        ([3], "list of texts"),
        (["a < a"], "the rule 'a < a' cannot be met$"),
        (["a < b", "d > 0", "b <= c", "c <= a"], "the rules 'a < b', 'b <= c', 'c <= a' together cannot be met$"),
        (["a == b + 1", "a == b"], "together cannot be met$"),
        (["d >= 11"], "cannot be met within the bounds"),
    ],
)
def test_bad_rules_are_refused_by_name(texts, message):
    with pytest.raises(ValueError, match=message):
        rules_on(texts, bounds={"d": (None, 10)})


def test_a_rule_needs_numbers_but_takes_booleans():
    table = pd.DataFrame({"a": [1.0, 2, 3], "kind": ["x", "y", "x"], "mostly": [True, True, False]})
    encoding = encode_table(table)[0]
    with pytest.raises(ValueError, match="column 'kind' holds categories"):
        EditRules.parse("a <= kind", encoding)
    assert EditRules.parse("a >= 5 * mostly", encoding).margins(np.array([[1.0, 0, 0], [1, 0, 1]])).tolist() == [
        [-4],
        [1],
    ]


def test_equalities_fix_gaps_alone_and_together():
    rules = rules_on(["a == b + c", "d == b - c", "c >= 0"])
    values = np.array(
        [[NAN, 2, 1, NAN], [10, NAN, NAN, 4], [10, NAN, NAN, NAN], [1, 2, NAN, NAN], [10.3, 3.1, NAN, NAN]]
    )
    result = rules.deduced(values)
    np.testing.assert_array_equal(result[:4], [[3, 2, 1, 1], [10, 7, 3, 4], values[2], values[3]])
    assert result[4, 2] == 7.2


def test_what_is_left_of_a_spent_total_is_exactly_zero():
    rules = rules_on(["a == b + c + d", "d >= 0"])
    for kind in (np.float64, np.float32):
        assert rules.deduced(np.array([[0.3, 0.1, 0.2, NAN]], kind).astype(float))[0, 3] == 0


def test_moves_are_a_sparse_whole_basis():
    rules = rules_on(["b + c == a", "2 * d == 3 * e", "f >= 0"], "abcdefg")
    moves = rules.null_space_basis(np.ones(7, bool))
    assert sorted(map(list, np.abs(moves))) == sorted(
        [[1, 1, 0, 0, 0, 0, 0], [1, 0, 1, 0, 0, 0, 0], [0, 0, 0, 3, 2, 0, 0], [0, 0, 0, 0, 0, 1, 0]]
    )
    assert not (moves @ np.array([[-1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 2, -3, 0, 0]]).T).any()
    assert rules.null_space_basis(np.arange(7) == 0).shape == (0, 7)


@pytest.mark.parametrize("seed", range(12))
def test_a_repair_is_the_projection_that_cvxpy_finds(seed):
    rng, names = np.random.default_rng(seed), "abcdef"
    matrix, inside = rng.integers(-2, 3, (5, 6)), rng.integers(-2, 3, 6)
    matrix[:, seed % 6] = 1
    equalities = seed % 3
    ends = matrix @ inside - np.where(np.arange(5) < equalities, 0, rng.integers(0, 2, 5))
    sums = [" + ".join(f"{weight}*{name}" for weight, name in zip(row, names, strict=True)) for row in matrix]
    rules = rules_on([f"{sums[k]} {'==' if k < equalities else '>='} {ends[k]}" for k in range(5)], names)
    missing, scale = rng.random((6, 6)) < 0.7, rng.uniform(0.3, 3, 6)
    values = np.where(missing, rng.uniform(-3, 3, (6, 6)), inside)
    result = repaired(rules, values, missing, -3, 3, scale=scale)
    assert rules.met(result).all() and (result == values)[~missing].all()
    x = cp.Variable((6, 6))
    slack = x @ matrix.T - ends[None]
    limits = [
        slack >= 0,
        cp.abs(x) <= 3,
        cp.multiply(~missing, x - values) == 0,
        *(slack[:, k] == 0 for k in range(equalities)),
    ]
    best = cp.Problem(cp.Minimize(cp.sum_squares((x - values) / scale[None])), limits).solve("CLARABEL")
    assert np.sum(((result - values) / scale) ** 2) == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(repaired(rules, result, missing, -3, 3, scale=scale), result)
    for row in range(6):
        np.testing.assert_array_equal(repaired(rules, values[[row]], missing[[row]], -3, 3, scale=scale), result[[row]])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_inequalities_hold_to_the_last_bit_in_any_units(unit):
    rng = np.random.default_rng(1)
    rules = rules_on(["a + b <= c", "c < d"], unit=unit)
    missing = rng.random((400, 4)) < 0.6
    truth = rng.random((400, 4)) + np.array([0, 0, 2, 3])
    a, b, c, d = repaired(rules, unit * np.where(missing, 4 * rng.random((400, 4)), truth), missing, 0, scale=unit).T
    assert (a + b <= c).all() and (c < d).all() and min(a.min(), b.min()) >= 0


@pytest.mark.parametrize("texts", [["a == b + c + d"], ["2*a + 3*b == 7*c + d", "a < b"], ["a + b + c <= d", "a > c"]])
def test_whole_numbers_are_found_whenever_a_search_finds_some(texts):
    rng, rules = np.random.default_rng(2), rules_on(texts)
    grid = np.array(list(itertools.product(range(7), repeat=4)), dtype=float)
    valid = pd.DataFrame(grid, columns=list("abcd")).query(" and ".join(texts)).to_numpy()
    missing = rng.random((100, 4)) < 0.6
    values = np.where(missing, rng.integers(7, size=(100, 4)), rng.choice(valid, 100))
    result = repaired(rules, values, missing, 0, 6, whole=True)
    assert set(map(tuple, result)) <= set(map(tuple, valid)) and (result == values)[~missing].all()


def test_limits_yield_before_signs_and_whole_numbers_but_bounds_never():
    rules, missing = rules_on("a == b + c", "abc", bounds={"c": (-5, None)}), [[0, 1, 1]] * 2 + [[0, 0, 1]] * 3
    values = [[1, 9, 2], [0, 3, 4], [3, 4, 2], [4.5, 2, 2], [1, 9, 2]]
    assert repaired(rules, values, missing, 2, 9, whole=True).tolist() == [
        [1, 1, 0], [0, 0, 0], [3, 4, -1], [4.5, 2, 2.5], [1, 9, 2]
    ]  # fmt: skip


def test_one_hopeless_or_empty_rule_does_not_stop_another():
    rules = rules_on(["a <= b <= c", "c <= d"])
    result = repaired(rules, [[5, 4, 3, 0], [NAN, 4, 3, 0]], [[0, 1, 0, 1], [1, 1, 0, 1]])
    np.testing.assert_array_equal(result, [[5, 4, 3, 3], [NAN, 3, 3, 3]])


def test_broken_rows_are_named():
    values = np.array([[0.3, 0.1, 0.2], [4, 1, 2], [1, 2, NAN], [3, NAN, NAN], [9, 1, 1]])
    assert rules_on("a == b + c", "abc", bounds=(0, None)).violation_notes(values) == [
        "Left alone, because their observed cells break the rule 'a == b + c': data rows 2, 5.",
        "Left alone, because their observed cells cannot be completed to meet the rule 'a == b + c': data row 3.",
    ]
