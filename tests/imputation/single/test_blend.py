import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx.imputation.single import stacking


def fitted(truth):
    gappy = dx.mcar(truth, 0.2)
    imputer = rc.RobustImputer(trees=False).fit(gappy)
    errors = (imputer.transform(gappy[:10_000]) - truth[:10_000]) ** 2
    used = imputer.cv_results_.query("weight > 0")["candidate"]
    return errors.mean(axis=0), used[used.str.contains("mixture|radius 0.25")].tolist()


@pytest.mark.parametrize("curve", [0, 1])
def test_a_tall_table_keeps_slow_candidates_only_where_they_help(curve, monkeypatch):
    truth = dx.normal_design(6)(51_000)
    truth[:, 1] += curve * truth[:, 0] ** 2
    errors, slow = fitted(truth)
    monkeypatch.setattr(stacking, "_TALL_TABLE_ROWS", np.inf)
    errors_with_all, all_slow = fitted(truth)
    assert all_slow and bool(slow) == bool(curve)
    assert (errors < 1.01 * errors_with_all).all()
