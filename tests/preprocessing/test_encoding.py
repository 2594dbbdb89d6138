import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx.preprocessing import encoding
from rifle_cvx.preprocessing.inputs import TrainingData


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("model", [rc.RobustRegressor(degree=2), rc.RobustClassifier(), rc.RobustImputer(components=1)])
def test_a_fit_encodes_each_row_once(model, streamed, monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"heavy": rng.lognormal(size=120) ** 2, "kind": rng.choice(["a", "b", None], 120)})
    y, rows, original = pd.Series(rng.integers(2, size=120)), [], encoding.encode
    monkeypatch.setattr(encoding, "encode", lambda columns, table: rows.append(len(table)) or original(columns, table))
    pairs = [(X[:70], y[:70]), (X[70:], y[70:])]
    model.fit(TrainingData(StreamedBlocks(lambda: pairs) if streamed else Blocks(pairs), X.head(0)), None)
    assert rows == [70, 50]
