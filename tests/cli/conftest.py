import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from rifle_cvx.cli import main
from tests.helpers import linear_data


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0, **options):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False, **options)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def houses(tmp_path):
    X, y, _ = linear_data(n=120, d=3)
    town = np.array(["Bonn", "None", "Köln"] * 40, dtype=object)
    frame = pd.DataFrame(X.round(2), columns=["a", "b", "c"]).assign(town=town, Price=(y + (town == "Bonn")).round(2))
    frame.loc[::7, "town"] = np.nan
    frame.to_csv(tmp_path / "houses.csv", index=False)
    return frame
