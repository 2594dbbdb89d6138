"""Every command refuses a table past the column limit before it does any work."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from rifle_cvx.cli import main


@pytest.mark.parametrize(
    "arguments",
    [
        "compare",
        "compare -t y",
        "fit -t y",
        "verify -t y",
        "diagnose -o r.html",
        "impute -o o.csv",
        "impute -m 2 -o o.csv",
    ],
)
def test_too_many_encoded_columns_are_refused(arguments, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    levels = np.array([f"level {number}" for number in range(150)] * 4)
    table = pd.DataFrame({f"c{number}": rng.permutation(levels) for number in range(35)})
    table.assign(y=rng.normal(size=600)).to_csv(tmp_path / "wide.csv", index=False)
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, [*arguments.split(), "wide.csv"])
    assert result.exit_code == 2
    assert "the limit is 5000" in result.stderr
