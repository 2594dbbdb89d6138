"""What the report measures in an incomplete table, and the advice that follows.

It counts the rows that observe each pair of columns, runs Little's MCAR test, looks for nonlinear relations, and asks
how wide a box around the pairwise covariance must be to hold a positive semidefinite (PSD) matrix.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.warning_filters import recorded_warnings
from rifle_cvx.formulations.ridge.solvers.feasibility import decide_feasibility
from rifle_cvx.inference.little import LittleTest, little_test
from rifle_cvx.moments.assumptions import nonlinearity_notes
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.standardised_estimate import MomentEstimate
from rifle_cvx.preprocessing.encoding import encode_table

# A pair of columns that fewer rows observe is reported. It is the usual rule of thumb for a small sample.
MIN_PAIR_ROWS = 30
# A column with a larger share missing is reported, since a question that rarely applies looks like that.
_MAX_MISSING_SHARE = 0.8
_SIGNIFICANCE_LEVEL = 0.05
# An eigenvalue that is negative by less than this is put down to rounding.
_PSD_TOLERANCE = 1e-10
# The search for the least radius tries 1/16, 1/4, …, 1024 standard errors, and then bisects on a log scale. Each step
# solves a feasibility problem, and four bisections narrow a factor of 4 to about 9%.
_RADIUS_FACTOR = 4.0
_TRIAL_RADII = _RADIUS_FACTOR ** np.arange(-2, 6)
_BISECTION_STEPS = 4


@dataclass(frozen=True)
class MissingnessFindings:
    """The measurements of one table.

    Attributes
    ----------
    is_observed : DataFrame
        Whether each cell is observed.
    pair_counts : DataFrame
        The number of rows that observe each pair of columns.
    little : LittleTest
        Little's MCAR test, on the numeric columns.
    little_warnings : list of str
        The warnings that the test raised.
    least_eigenvalue : float
        The least eigenvalue of the standardised pairwise covariance.
    least_radius : float
        About the least radius at which the box holds a PSD matrix. It is 0 if the pairwise covariance is PSD, and NaN
        if the search found no such radius.
    nonlinearity_notes : list of str
        Notes on columns whose relations look nonlinear.
    """

    is_observed: pd.DataFrame
    pair_counts: pd.DataFrame
    little: LittleTest
    little_warnings: list[str]
    least_eigenvalue: float
    least_radius: float
    nonlinearity_notes: list[str]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "MissingnessFindings":
        """Measure a table."""
        encoding, terms = encode_table(frame)
        if not terms.size:
            raise ValueError("no numeric or categorical column varies, so there is nothing to diagnose")

        is_numeric = [encoding.columns[j].kind == "number" for j in encoding.active_term_columns]
        numeric_terms = terms[:, is_numeric]
        with recorded_warnings(UserWarning) as caught:
            little = little_test(numeric_terms) if numeric_terms.size else LittleTest(0.0, 0, np.nan, 0)
        # The warnings go into the report, and also on to the caller.
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)

        estimate = MomentEstimate.of(moments_of(terms, (), "pairwise"))
        least_eigenvalue = float(np.linalg.eigvalsh(estimate.covariance)[0])
        is_psd = least_eigenvalue >= -_PSD_TOLERANCE
        is_observed = frame.notna()
        # Entry (i, j) counts the rows that observe both column i and column j.
        pair_counts = is_observed.astype(np.float64).T @ is_observed.astype(np.float64)
        return cls(
            is_observed=is_observed,
            pair_counts=pair_counts.astype(int),
            little=little,
            little_warnings=[str(warning.message) for warning in caught],
            least_eigenvalue=least_eigenvalue,
            least_radius=0.0 if is_psd else _least_feasible_radius(estimate),
            nonlinearity_notes=nonlinearity_notes(terms, encoding.active_terms),
        )

    @property
    def missing_shares(self) -> pd.Series:
        """The share of each column that is missing."""
        return 1 - self.is_observed.mean()

    @property
    def rarely_observed_pairs(self) -> pd.Series:
        """The counts of the pairs of nonempty columns that few rows observe together, in increasing order."""
        is_nonempty = np.diag(self.pair_counts) > 0
        is_distinct_pair = np.triu(np.outer(is_nonempty, is_nonempty), 1)
        counts = self.pair_counts.where(is_distinct_pair).stack().dropna().astype(int)
        return counts[counts < MIN_PAIR_ROWS].sort_values(kind="stable")

    def advice(self) -> list[str]:
        """Return the advice that the measurements support, one paragraph for each point."""
        missing_shares = self.missing_shares
        if not missing_shares.any():
            return ["No cell is missing, so ordinary methods apply."]

        advice = []
        mostly_missing = list(missing_shares.index[missing_shares > _MAX_MISSING_SHARE])
        if mostly_missing:
            advice.append(
                f"Over {_MAX_MISSING_SHARE:.0%} of {name_list(mostly_missing)} is missing. If a missing value there "
                'means "does not apply", give it a level of its own, or leave the column out with --ignore.'
            )
        rare_pairs = self.rarely_observed_pairs
        if len(rare_pairs):
            advice.append(
                f"{len(rare_pairs)} pairs of columns share fewer than {MIN_PAIR_ROWS} rows, and "
                f"{(rare_pairs < 2).sum()} of them fewer than two. The data say little of how they relate, so do not "
                "lean on their coefficients."
            )
        if self.little.pvalue < _SIGNIFICANCE_LEVEL:
            advice.append(
                "The values do not look missing completely at random (MCAR), so pairwise moments and boxes may be "
                "biased. Prefer --moments em, which is consistent if missingness depends only on what was observed "
                "(MAR), and the population is linear and normal."
            )
        elif self.little.df and not self.nonlinearity_notes:
            advice.append("Little's test finds nothing amiss, though it is weak when patterns hold few rows.")
        advice += self.nonlinearity_notes
        if self.least_radius > 1:
            advice.append(
                "No valid covariance was found in the box of the paper's method (pairwise moments, radius 1). The "
                "estimators move the moment estimate to the nearest valid matrix, or use EM."
            )
        advice.append(
            "No test can tell whether missingness depends on the missing value itself (MNAR). If it does, every "
            "moment estimate here is biased; for a numeric target, fit --gamma guards against that."
        )
        return advice


def _least_feasible_radius(estimate: MomentEstimate) -> float:
    """Return about the least radius whose box holds a PSD matrix, or NaN if none of the trial radii does.

    Pairs that no row observes keep their whole range at every radius. The box is thus not a multiple of one fixed
    box, and the search is by bisection.
    """

    def is_feasible(radius: float) -> bool:
        return decide_feasibility(estimate.box(radius)).feasible_point is not None

    with serial_blas(len(estimate.mean)):
        high = next((radius for radius in _TRIAL_RADII if is_feasible(radius)), np.nan)
        if np.isnan(high) or high == _TRIAL_RADII[0]:
            return high
        low = high / _RADIUS_FACTOR
        for _ in range(_BISECTION_STEPS):
            middle = (low * high) ** 0.5
            if is_feasible(middle):
                high = middle
            else:
                low = middle
    return high
