"""Each test pins one thing that a library does not promise. If one fails after an upgrade, mend `rifle_cvx._compat`."""

import datetime
import io
import warnings
import zipfile

import cvxpy as cp
import dask.dataframe as dd
import joblib
import numpy as np
import openpyxl
import pandas as pd
import patsy
import pytest
import scs
import statsmodels.api as sm
from sklearn import config_context
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler
from statsmodels.discrete.discrete_model import MultinomialResults

from rifle_cvx._compat import cvxpy as cvxpy_compat
from rifle_cvx._compat.dask import empty_partition, is_repeatable, unordered_shuffles
from rifle_cvx._compat.joblib import backend_can_stream
from rifle_cvx._compat.openpyxl import number_format_id, read_raw_workbook, sheet_part, write_workbook
from rifle_cvx._compat.patsy import BS, category_labels, is_stateful_transform
from rifle_cvx._compat.python import WARNINGS_STATE, calling_frame, forget_shown_warnings
from rifle_cvx._compat.sklearn import argument_names, boosted_tree_nodes, is_feature_selector, transform_output
from rifle_cvx._compat.statsmodels import outcome_labels, unwrapped


def test_catch_warnings_replaces_no_other_attribute():
    before = dict(vars(warnings))
    with warnings.catch_warnings(record=True):
        replaced = {name for name, value in vars(warnings).items() if value is not before.get(name)}
    assert "filters" in replaced
    assert replaced <= set(WARNINGS_STATE) <= set(before)


def test_python_can_be_made_to_forget_a_shown_warning():
    with warnings.catch_warnings(record=True, action="default") as caught:
        for forget in (False, False, True):
            if forget:
                forget_shown_warnings()
            warnings.warn("again", stacklevel=1)
    assert len(caught) == 2


def test_the_calling_frame_is_counted_from_the_asker():
    def ask():
        return calling_frame(1).f_code.co_name

    assert ask() == "test_the_calling_frame_is_counted_from_the_asker"


def test_cvxpy_builds_expressions_from_the_expected_classes():
    x = cp.Variable(2)
    expected = {
        cvxpy_compat.AddExpression: x + 1,
        cvxpy_compat.AffAtom: cp.sum(x),
        cvxpy_compat.DivExpression: x / 2,
        cvxpy_compat.NegExpression: -x,
        cvxpy_compat.Pnorm: cp.norm(x, 3),
        cvxpy_compat.Power: x**1.5,
        cvxpy_compat.QuadForm: cp.quad_form(x, np.eye(2)),
    }
    assert [atom for atom, expression in expected.items() if not isinstance(expression, atom)] == []
    assert cvxpy_compat.symmetric_wrap(cp.Variable((2, 2))).is_symmetric()


def test_cvxpys_atoms_keep_their_names_and_settings():
    x = cp.Variable(2)
    atoms = [x + 1, -x, x / 2, cp.multiply([1, 2], x), x**3, cp.huber(x), cp.abs(x), cp.maximum(x, 0), cp.exp(x)]
    names = ["add", "neg", "div", "multiply", "power", "huber", "abs", "maximum", "exp"]
    assert list(map(cvxpy_compat.atom_name, atoms)) == names
    assert (x**3).p.value == 3
    assert cp.huber(x, 2).M.value == 2
    assert cvxpy_compat.largest_denominator(cp.power(x, 1.5, 77)) == 77


def test_a_cvxpy_variable_takes_an_unchecked_value_and_shows_its_sparsity():
    x = cp.Variable(2)
    cvxpy_compat.assign_unchecked(x, np.array([1.0, np.nan]))
    np.testing.assert_array_equal((2 * x).value, [2.0, np.nan])
    assert cvxpy_compat.sparsity_pattern(x) is None
    sparse = cp.Variable((2, 2), sparsity=([0, 1], [1, 1]))
    np.testing.assert_array_equal(cvxpy_compat.sparsity_pattern(sparse), [[0, 1], [1, 1]])


def test_cvxpys_problem_data_has_the_expected_layout():
    x, t = cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [x[0] == 3, x[1] >= 4, cp.SOC(t, x)])
    data = problem.get_problem_data("SCS")[0]
    assert cvxpy_compat.cone_sizes(data) == (1, 1, [3], [], 0, [], [])
    matrices = {name: data[name] for name in ("A", "b", "c")}
    answer = scs.solve(matrices, cvxpy_compat.scs_cones(data), verbose=False, eps_abs=1e-8, eps_rel=1e-8)["x"]
    first = cvxpy_compat.first_column(data, x)
    assert answer[first : first + 2] == pytest.approx([3, 4], abs=1e-5)
    assert answer[cvxpy_compat.first_column(data, t)] == pytest.approx(5, abs=1e-5)


def test_scikit_learn_lists_arguments_and_keeps_its_output_setting():
    assert argument_names(StandardScaler) == sorted(StandardScaler().get_params())
    assert transform_output(StandardScaler()) == "default"
    assert transform_output(StandardScaler().set_output(transform="pandas")) == "pandas"
    with config_context(transform_output="polars"):
        assert transform_output(StandardScaler()) == "polars"


def test_scikit_learns_selectors_read_coefficients_through_one_function():
    readers = []

    class Watched(LinearRegression):
        def __getattribute__(self, name):
            if name == "coef_":
                readers.append(is_feature_selector(calling_frame(1)))
            return super().__getattribute__(name)

    model = Watched().fit(np.eye(3), [1, 2, 3])
    assert not any(readers)
    SelectFromModel(model, prefit=True).get_support()
    assert readers[-1]


def test_scikit_learns_boosted_trees_can_be_read():
    x = np.repeat([0.0, 1.0], 30)[:, None]
    model = HistGradientBoostingRegressor(max_iter=1, learning_rate=1.0).fit(x, 4 * x[:, 0])
    [[tree]] = boosted_tree_nodes(model)
    assert tree["feature"].tolist() == [0, -1, -1]
    assert 0 <= tree["threshold"][0] < 1
    assert tree["values"][[tree["left"][0], tree["right"][0]], 0] == pytest.approx([-2, 2])


@pytest.mark.parametrize(("backend", "can_stream"), [("loky", True), ("multiprocessing", False)])
def test_joblib_says_which_backends_return_generators(backend, can_stream):
    with joblib.parallel_config(backend=backend):
        assert backend_can_stream() is can_stream


def test_patsys_spline_class_and_categorical_wrapper_are_as_expected():
    x = np.linspace(0, 1, 9)
    spline = BS()
    spline.memorize_chunk(x, df=4)
    spline.memorize_finish()
    np.testing.assert_array_equal(spline.transform(x, df=4), patsy.bs(x, df=4))
    labels = ["a", "b"]
    assert category_labels(patsy.builtins.C(labels)) == category_labels(labels) == labels
    assert is_stateful_transform(patsy.center)
    assert not is_stateful_transform(np.log)


def test_dask_names_its_steps_and_shuffles_as_expected():
    table = pd.DataFrame({"key": [1, 2, 1, 2], "value": [0.5, 1.5, 2.5, 3.5]})
    frame = dd.from_pandas(table, npartitions=2)
    shuffled = frame.shuffle("key", shuffle_method="disk")
    assert empty_partition(frame).dtypes.equals(table.dtypes)
    assert is_repeatable(frame[frame["key"] > 1] * 2)
    assert not is_repeatable(shuffled)
    assert not is_repeatable(frame["value"].map(abs, meta=("value", float)))
    assert unordered_shuffles(shuffled)
    assert not unordered_shuffles(frame)


def test_statsmodels_wraps_its_results_and_keeps_the_outcomes_labels():
    fit = sm.MNLogit(pd.Series(list("abcabcab")), np.ones((8, 1))).fit(disp=False)
    assert isinstance(unwrapped(fit), MultinomialResults)
    assert outcome_labels(fit.model) == {0: "a", 1: "b", 2: "c"}


def test_openpyxl_can_be_made_to_give_cells_as_they_are_stored():
    book = openpyxl.Workbook()
    book.active.append([datetime.date(1900, 3, 1), "text"])
    book.active["A1"].number_format = "mm-dd-yy"
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        write_workbook(book, archive)
    sheet = read_raw_workbook(content, computed=True).active
    date, text = next(sheet.iter_rows())
    assert (date.value, text.value) == (61, "text")
    assert number_format_id(date) == 14
    assert sheet_part(sheet) == "xl/worksheets/sheet1.xml"
