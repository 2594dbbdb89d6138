"""Feature importances of a linear model: one for each input column, however many terms it became."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.preprocessing.encoding import Encoding


def column_importances(encoding: Encoding, slopes: Array, covariance: Array) -> Array:
    """Return the standard deviation of the part of the score that comes from each column's terms.

    That is √(β'Σβ), with β and Σ restricted to those terms. A product counts for both its factors. `slopes` has a row
    for each score, and their variances are added.
    """
    variances = np.zeros(len(encoding.columns))
    for column in np.unique(encoding.factor_columns):
        terms = np.flatnonzero((encoding.factor_columns == column).any(axis=1))
        beta = slopes[:, terms]
        variances[column] = np.vdot(beta @ covariance[np.ix_(terms, terms)], beta)
    return np.sqrt(np.maximum(variances, 0.0))
