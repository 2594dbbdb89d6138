"""`rifle-cvx demo`: the paper's motivating case, on the diabetes data of Efron and others (2004)."""

from typing import TYPE_CHECKING, NamedTuple

import click

from rifle_cvx._utils.warning_filters import ignored_warnings

if TYPE_CHECKING:
    import pandas as pd

_EXAMINATION = ["age", "sex", "bmi", "bp"]
_LIPIDS = ["s1", "s2", "s3"]
_OTHER_SERUM = ["s4", "s5", "s6"]
_TARGET = "progression"
# Every pair of columns is in some study, but no study has them all, so the merged table has no complete row.
_STUDY_COLUMNS = (
    [*_EXAMINATION, *_LIPIDS, _TARGET],
    [*_LIPIDS, *_OTHER_SERUM, _TARGET],
    [*_EXAMINATION, *_OTHER_SERUM],
)
# Three studies of this size leave about a third of the patients for testing.
_STUDY_ROWS = 100
# More splits would give smaller standard errors, and a slower demonstration.
_N_SPLITS = 10


class _DemoSplit(NamedTuple):
    """The merged studies' incomplete features and target, and the complete rows of the other patients."""

    X: "pd.DataFrame"
    y: "pd.Series"
    test: "pd.DataFrame"


@click.command()
def demo() -> None:
    """Merge three studies that share no complete row, and prove the fit optimal."""
    import pandas as pd
    from sklearn.datasets import load_diabetes

    import rifle_cvx as rc

    patients = load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": _TARGET})
    click.echo(f"{len(patients)} diabetes patients (Efron, Hastie, Johnstone and Tibshirani, 2004), split into:")
    for number, columns in enumerate(_STUDY_COLUMNS, start=1):
        click.echo(f"  study {number}, {_STUDY_ROWS} rows: {', '.join(columns)}")
    split = _random_split(patients, seed=0)
    click.echo(f"Merged, they have {len(split.X.dropna())} complete rows. The other patients are the test set.\n")

    model = rc.RobustRegressor().fit(split.X, split.y)
    click.echo(f"{model.summary()}\n\nAgreement with the CVXPY reference")
    click.echo(rc.verify(model.problem_, model.solution_))

    errors = pd.DataFrame([_test_errors(_random_split(patients, seed)) for seed in range(_N_SPLITS)])
    click.echo(f"\nTest RMSE over {_N_SPLITS} random splits, with its standard error")
    for method, values in errors.items():
        click.echo(f"  {method:<30}{values.mean():6.1f} ± {values.sem():.1f}")


def _random_split(patients: "pd.DataFrame", seed: int) -> _DemoSplit:
    """Assign patients at random to the studies, each of which records only its own columns, and to the test set."""
    import pandas as pd

    shuffled = patients.sample(frac=1, random_state=seed)
    studies = []
    for index, columns in enumerate(_STUDY_COLUMNS):
        start = index * _STUDY_ROWS
        studies.append(shuffled[start : start + _STUDY_ROWS][columns])
    merged = pd.concat(studies)[patients.columns]
    return _DemoSplit(X=merged.drop(columns=_TARGET), y=merged[_TARGET], test=shuffled[len(merged) :])


def _test_errors(split: _DemoSplit) -> dict[str, float]:
    """Return the test RMSE of the robust regressor, and of ridge regression after two kinds of imputation."""
    import numpy as np
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import RidgeCV
    from sklearn.metrics import root_mean_squared_error
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    import rifle_cvx as rc
    from rifle_cvx.simulation.comparison import IterativeImputer

    X_test = split.test[split.X.columns]
    predictions = {"rifle_cvx": rc.RobustRegressor().fit(split.X, split.y).predict(X_test)}
    imputers = {"iterative": IterativeImputer(random_state=0), "mean": SimpleImputer()}
    for name, imputer in imputers.items():
        with ignored_warnings(ConvergenceWarning):
            scale_and_impute = make_pipeline(StandardScaler(), imputer).fit(split.X)
        X_imputed = scale_and_impute.transform(split.X[split.y.notna()])
        ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(X_imputed, split.y.dropna())
        predictions[f"{name} imputation + ridge"] = ridge.predict(scale_and_impute.transform(X_test))
    y_test = split.test[_TARGET]
    return {method: root_mean_squared_error(y_test, predicted) for method, predicted in predictions.items()}
