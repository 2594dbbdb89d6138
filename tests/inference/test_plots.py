import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from rifle_cvx import diagnostics as dx

INCOMPLETE = pd.DataFrame(
    {"x": [*np.linspace(0, 1, 16), *[np.nan] * 4], "full": 1, "kind": [None] * 4 + list("aaab") * 4}
)
TABLES = [INCOMPLETE.fillna({"x": 5.0, "kind": kind}) for kind in "abbb"]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_the_panels_show_the_shares_of_observed_and_of_filled_values(kind):
    numbers, levels = dx.plot_imputations(
        kind(INCOMPLETE), list(map(kind, TABLES)), figure=Figure(layout="constrained")
    ).axes
    observed, imputed = (patch.get_data() for patch in numbers.patches)
    assert observed.values[observed.edges[:-1] <= 1].sum() == 1 and imputed.values[-1] == 1 and imputed.edges[-1] == 5
    assert [bar.get_height() for bar in levels.patches] == [0.75, 0.25, 0.25, 0.75]
    assert levels.get_title() == "kind (4 imputed)"


@pytest.mark.parametrize(
    ("X", "tables", "columns", "message"),
    [
        (INCOMPLETE, TABLES[0], None, "a list of imputed copies"),
        (INCOMPLETE[1:], TABLES, None, "the rows and columns of X"),
        (TABLES[0], TABLES, None, "no missing value of X"),
        (INCOMPLETE, TABLES, ["full"], "among those that were imputed"),
    ],
)
def test_bad_arguments(X, tables, columns, message):
    with pytest.raises(ValueError, match=message):
        dx.plot_imputations(X, tables, columns=columns)
