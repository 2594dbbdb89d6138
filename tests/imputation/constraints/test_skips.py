import numpy as np
import pandas as pd
import pytest

from rifle_cvx.imputation.constraints.skips import SkipPatterns
from rifle_cvx.preprocessing.encoding import encode, encode_table


def survey(n=200):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(14, 25, n).astype(float),
            "work": rng.choice(["yes", "no", "retired"], n),
            "car": rng.choice(["Yes", "No"], n),
            "flag": rng.random(n) < 0.7,
            "binary": rng.integers(2, size=n).astype(float),
            "miles": rng.random(n),
        }
    )


def parsed(only_if, table):
    encoding = encode_table(survey())[0]
    return SkipPatterns.parse(only_if, encoding), encode(encoding.columns, table)


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("car", "car == 'Yes'"),
        ("flag", None),
        ("not flag", None),
        ("flag == False", None),
        ("!binary", "binary == 0"),
        ("age >= 18 and work == 'yes'", None),
        ("age >= 18 & work = 'yes' | binary", "(age >= 18 and work == 'yes') or binary == 1"),
        ("not (16 < age <= 20 or work != 'no')", None),
        ("work in ['yes', 'retired'] and age not in [15, 20]", None),
        ("age + 2 * binary != 20", None),
    ],
)
def test_conditions_agree_with_pandas(text, query):
    (skip,), values = parsed({"miles": text}, survey())
    np.testing.assert_array_equal(skip.applies(values), survey().eval(query or text))
    np.testing.assert_array_equal(skip.ruled_out(values), ~skip.applies(values))


@pytest.mark.parametrize(
    ("only_if", "message"),
    [
        ({"mile": "car"}, "did you mean 'miles'"),
        ({"miles": "boat"}, "names 'boat', which is no column"),
        ({"miles": "age"}, "as in age > 0"),
        ({"miles": "work"}, "needs yes/no"),
        ({"miles": "work == 'Yes'"}, "no level of 'work'"),
        ({"miles": "work == yes"}, "level in quotes"),
        ({"miles": "work > 'no'"}, "orders the categories"),
        ({"miles": "flag == 'yes'"}, "holds True and False"),
        ({"miles": "age + 1"}, "must be a yes/no column"),
        ({"miles": "age in 3"}, "needs a list"),
        ({"miles": "miles > 0"}, "circle: 'miles' needs 'miles'"),
        ({"miles": "car", "car": "flag", "flag": "car"}, "circle: 'car' needs 'flag' needs 'car'"),
        (["miles"], "must map columns"),
    ],
)
def test_bad_conditions_are_refused_by_name(only_if, message):
    with pytest.raises(ValueError, match=message):
        parsed(only_if, survey())


def test_a_question_behind_a_skipped_one_is_skipped():
    table = survey()
    skips, values = parsed({"miles": "not car", "car": "age >= 18"}, table)
    assert [skip.column for skip in skips] == [2, 5]
    np.testing.assert_array_equal(np.isnan(skips.blanked(values)[:, -1]), (table.age < 18) | (table.car == "Yes"))


def test_an_answer_fixes_the_gates_that_have_one_way_to_be_open():
    table = survey(3).assign(car=None, binary=np.nan, flag=[False, True, False], miles=[1, 1, np.nan])
    skips, values = parsed({"miles": "car", "car": "flag or binary"}, table)
    expected = table.assign(car=["Yes", "Yes", None], binary=[1, np.nan, np.nan])
    np.testing.assert_array_equal(skips.implied(values), parsed({}, expected)[1])


def test_answers_that_do_not_apply_are_named():
    skips, values = parsed({"miles": "car"}, survey(4).assign(car=["No", "No", None, "Yes"], miles=[np.nan, 1, 1, 1]))
    assert skips.violation_notes(values) == [
        "Left alone, because 'miles' has a value though it applies only if 'car': data row 2."
    ]
