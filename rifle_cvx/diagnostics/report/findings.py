"""What the report measures in a table, and the advice that follows."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.warning_filters import recorded_warnings
from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.formulations.ridge.solvers.feasibility import decide_feasibility
from rifle_cvx.formulations.solve import solve
from rifle_cvx.inference.little import LittleTest, little_test
from rifle_cvx.moments.assumptions import nonlinearity_notes
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.standardised_estimate import MomentEstimate
from rifle_cvx.preprocessing.encoding import encode_table

Model = RobustRegressor | RobustClassifier

FEW_ROWS = 30
_MOSTLY_MISSING = 0.8
GAMMAS = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
_RADII = 4.0 ** np.arange(-2, 6)


@dataclass(frozen=True)
class RadiusPath:
    """Held-out errors, and standardised coefficients by term, each indexed by the radius."""

    measure: str
    errors: pd.Series
    coefficients: pd.DataFrame
    chosen: float


@dataclass(frozen=True)
class Findings:
    """`least_radius` is 0 if the pairwise centre is PSD, and NaN if the search could not decide."""

    seen: pd.DataFrame
    pair_counts: pd.DataFrame
    little: LittleTest
    least_eigenvalue: float
    least_radius: float
    curves: list[str]
    doubts_of_little: list[str]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Findings":
        seen, (encoding, terms) = frame.notna(), encode_table(frame)
        if not terms.size:
            raise ValueError("no numeric or categorical column varies, so there is nothing to diagnose")
        numeric = terms[:, [encoding.columns[j].kind == "number" for j in encoding.active_term_columns]]
        with recorded_warnings(UserWarning) as caught:
            little = little_test(numeric) if numeric.size else LittleTest(0.0, 0, np.nan, 0)
        for each in caught:
            warnings.warn(each.message, stacklevel=2)
        doubts = [str(each.message) for each in caught]
        centre = MomentEstimate.of(moments_of(terms, (), "pairwise"))
        least = float(np.linalg.eigvalsh(centre.covariance)[0])
        counts = seen.astype(np.float64).T @ seen.astype(np.float64)
        radius = 0.0 if least >= -1e-10 else _least_radius(centre)
        curves = nonlinearity_notes(terms, encoding.active_terms)
        return cls(seen, counts.astype(int), little, least, radius, curves, doubts)

    @property
    def thin_pairs(self) -> pd.Series:
        """Pairs of columns that are not empty, and share few rows; the thinnest first."""
        filled = np.diag(self.pair_counts) > 0
        counts = self.pair_counts.where(np.triu(np.outer(filled, filled), 1)).stack().dropna().astype(int)
        return counts[counts < FEW_ROWS].sort_values(kind="stable")

    def advice(self) -> list[str]:
        missing, found = 1 - self.seen.mean(), []
        if not missing.any():
            return ["No cell is missing, so ordinary methods apply."]
        if len(sparse := missing.index[missing > _MOSTLY_MISSING]):
            found.append(
                f"Over {_MOSTLY_MISSING:.0%} of {name_list(list(sparse))} is missing. If a gap there means "
                '"does not apply", give it a level of its own, or leave the column out with --ignore.'
            )
        if len(thin := self.thin_pairs):
            found.append(
                f"{len(thin)} pairs of columns share fewer than {FEW_ROWS} rows, and {(thin < 2).sum()} of them fewer "
                "than two. The data say little of how they relate, so do not lean on their coefficients."
            )
        if self.little.pvalue < 0.05:
            found.append(
                "The gaps do not look completely random, so pairwise moments and boxes may be biased. Prefer "
                "--moments em, which is consistent if gaps depend only on what was observed, and the population is "
                "linear and normal."
            )
        elif self.little.df and not self.curves:
            found.append("Little's test finds nothing amiss, though it is weak when patterns hold few rows.")
        found += self.curves
        if self.least_radius > 1:
            found.append(
                "No valid covariance was found in the box of the paper's recipe (pairwise moments, radius 1). The "
                "estimators move the centre to the nearest valid matrix, or use EM."
            )
        return [
            *found,
            "No test can tell whether a gap depends on its own hidden value. If it does, every centre here is biased; "
            "for a numeric target, fit --gamma guards against that.",
        ]


def _least_radius(centre: MomentEstimate) -> float:
    """Pairs that no row holds keep their whole range at every radius, so the search is by bisection."""

    def holds(radius: float) -> bool:
        return decide_feasibility(centre.box(radius)).feasible_point is not None

    with serial_blas(len(centre.mean)):
        high = next((radius for radius in _RADII if holds(radius)), np.nan)
        low = high / 4
        for _ in range(4 * (high > _RADII[0])):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def radius_path(model: Model, X: pd.DataFrame, y: pd.Series) -> RadiusPath | None:
    """Along the radius, with the model's other settings as they were chosen. None if it was not tuned."""
    results = model.cv_results_
    if results is None:
        return None
    measure = "nrmse" if "nrmse" in results else "brier"
    others = [name for name in results if name not in ("radius", measure, "loss", "chosen")]
    alike = (results[others] == results.loc[results["chosen"], others].iloc[0]).all(axis=1)
    errors, active = results[alike].set_index("radius")[measure].sort_index(), model._encoding.active
    if isinstance(model, RobustRegressor):
        thetas = [
            solve(model._moment_estimate.problem(radius, model.ridge_, active), tol=1e-6).theta[active]
            for radius in errors.index
        ]
        return RadiusPath(
            "NRMSE", errors, pd.DataFrame(thetas, errors.index, model._encoding.active_terms), model.radius_
        )
    fixed = clone(model).set_params(
        **{name: getattr(model, f"{name}_") for name in ("moments", "covariance", "ridge", "tails")}
    )
    fits = [clone(fixed).set_params(radius=radius).fit(X, y.astype("category")) for radius in errors.index]
    coefficients = [pd.Series(fit._thetas[-1, :-1], fit._encoding.active_terms) for fit in fits]
    return RadiusPath("Brier score", errors, pd.DataFrame(coefficients, errors.index), model.radius_)


def gamma_path(model: Model, X: pd.DataFrame, y: pd.Series) -> pd.DataFrame | None:
    """A regressor's standardised coefficients by term, indexed by gamma. None if there are no gaps to doubt."""
    if not isinstance(model, RobustRegressor) or not (X.isna().any(axis=None) or y.hasnans):
        return None
    # Gamma's range is pairwise, so a path from EM's centre would start with a jump that is not gamma's doing.
    first = clone(model).set_params(moments="pairwise", tol=1e-6).fit(X, y)
    fixed = clone(first).set_params(radius=first.radius_, ridge=first.ridge_)
    fits = [first, *(clone(fixed).set_params(gamma=gamma).fit(X, y) for gamma in GAMMAS[1:])]
    slopes = [fit._formulation.linear_predictor(fit.solution_.theta)[0] for fit in fits]
    return pd.DataFrame(slopes, GAMMAS, first._encoding.active_terms)
