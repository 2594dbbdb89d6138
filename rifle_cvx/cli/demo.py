"""`rifle-cvx demo`: the paper's motivating case, on the diabetes data of Efron and others (2004)."""

from typing import Any

import click

from rifle_cvx._utils.warning_filters import ignored_warnings

_EXAM, _LIPIDS, _OTHER_SERUM = ["age", "sex", "bmi", "bp"], ["s1", "s2", "s3"], ["s4", "s5", "s6"]
_TARGET = "progression"
_STUDIES = ([*_EXAM, *_LIPIDS, _TARGET], [*_LIPIDS, *_OTHER_SERUM, _TARGET], [*_EXAM, *_OTHER_SERUM])
_STUDY_ROWS = 100
_DEALS = 10


@click.command()
def demo() -> None:
    """Merge three studies that share no complete row, and prove the fit optimal."""
    import pandas as pd
    from sklearn.datasets import load_diabetes

    import rifle_cvx as rc

    patients = load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": _TARGET})
    click.echo(f"{len(patients)} diabetes patients (Efron, Hastie, Johnstone and Tibshirani, 2004), dealt into:")
    for number, columns in enumerate(_STUDIES, start=1):
        click.echo(f"  study {number}, {_STUDY_ROWS} rows: {', '.join(columns)}")
    X, y, _ = _deal(patients, 0)
    click.echo(f"Merged, they have {len(X.dropna())} complete rows. The other patients are the test set.\n")

    model = rc.RobustRegressor().fit(X, y)
    click.echo(f"{model.summary()}\n\nAgreement with the CVXPY reference")
    click.echo(rc.verify(model.problem_, model.solution_))
    errors = pd.DataFrame([_test_errors(*_deal(patients, seed)) for seed in range(_DEALS)])
    click.echo(f"\nTest RMSE over {_DEALS} random deals, with its standard error")
    for name, values in errors.items():
        click.echo(f"  {name:<30}{values.mean():6.1f} ± {values.sem():.1f}")


def _deal(patients: Any, seed: int) -> tuple[Any, Any, Any]:
    import pandas as pd

    shuffled = patients.sample(frac=1, random_state=seed)
    studies = [shuffled[k * _STUDY_ROWS : (k + 1) * _STUDY_ROWS][columns] for k, columns in enumerate(_STUDIES)]
    merged = pd.concat(studies)[patients.columns]
    return merged.drop(columns=_TARGET), merged[_TARGET], shuffled[len(merged) :]


def _test_errors(X: Any, y: Any, test: Any) -> dict[str, float]:
    import numpy as np
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import RidgeCV
    from sklearn.metrics import root_mean_squared_error
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    import rifle_cvx as rc
    from rifle_cvx.simulation.comparison import IterativeImputer

    predictions = {"rifle_cvx": rc.RobustRegressor().fit(X, y).predict(test[X.columns])}
    for name, imputer in (("iterative", IterativeImputer(random_state=0)), ("mean", SimpleImputer())):
        with ignored_warnings(ConvergenceWarning):
            filler = make_pipeline(StandardScaler(), imputer).fit(X)
        ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(filler.transform(X[y.notna()]), y.dropna())
        predictions[f"{name} imputation + ridge"] = ridge.predict(filler.transform(test[X.columns]))
    return {name: root_mean_squared_error(test[_TARGET], found) for name, found in predictions.items()}
