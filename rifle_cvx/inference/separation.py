"""Separation: the terms of a logistic or count model that have no finite maximum-likelihood estimate.

The likelihood rises for ever along a direction d of the coefficients if x'd ≥ 0 in each row whose outcome is at its
upper limit, x'd ≤ 0 in each row at its lower limit, x'd = 0 in the others, and x'd ≠ 0 somewhere. A linear program
finds such directions.
"""

import numpy as np
from scipy import linalg
from scipy.optimize import linprog
from statsmodels.base.model import LikelihoodModelResults as Result
from statsmodels.discrete import discrete_model
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.inference.basis import Basis

# A fit drives separated rows far closer to their outcomes than this. Most fits then need no linear program.
_NEARLY_EXACT = 0.01
# Ten times the linear program's feasibility tolerance, for rows and directions of about unit length.
_LEAST_MARGIN = 1e-6
# Singular values below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-10
_COUNT_MODELS = (discrete_model.Poisson, discrete_model.NegativeBinomial, discrete_model.NegativeBinomialP)


def separated_terms(result: Result, basis: Basis | None = None) -> Mask | None:
    """Mark the columns of the design that have no finite estimate, or return None if all have one.

    Only unpenalised binary and count regressions are checked. Give `basis` if the model was fitted to
    `basis.columns` in place of the design.
    """
    sides = _limits_reached(result)
    if sides is None:
        return None
    model = result.model
    is_candidate = (sides != 0) & (np.abs(model.endog - np.asarray(result.predict())) < _NEARLY_EXACT)
    if not is_candidate.any():
        return None
    basis = basis or Basis.of(np.asarray(model.exog, dtype=np.float64))
    separated = np.zeros(len(sides), dtype=bool)
    # A separating direction has x'd = 0 in every row that is not a candidate.
    directions = _null_space(basis.columns[~is_candidate])
    if directions.size:
        margins = (sides[:, None] * basis.columns)[is_candidate] @ directions
        separated[is_candidate] = _can_be_positive(margins)
    if not separated.any():
        return None
    # Only the other rows inform the fit, so whatever they leave undetermined has no estimate.
    return basis.moved_by(_null_space(basis.columns[~separated]))


def _limits_reached(result: Result) -> Array | None:
    """Return 1 where the outcome is at the mean's upper limit, −1 at its lower limit, and 0 elsewhere.

    Such an outcome is fitted exactly only by an infinite linear predictor. A model that is not checked gives None.
    """
    model = getattr(result, "model", None)
    is_penalised = hasattr(result, "nnz_params")
    if is_penalised or getattr(model, "exog", None) is None:
        return None
    if type(model) is GLM:
        link = result.model.family.link
        is_binary = isinstance(link, families.links.Logit)  # The probit and log-log links derive from it.
        is_count = isinstance(link, families.links.Log) and not isinstance(result.model.family, families.Gaussian)
    else:
        is_binary = type(model) in (discrete_model.Logit, discrete_model.Probit)
        is_count = type(model) in _COUNT_MODELS
    if not (is_binary or is_count):
        return None
    outcome = np.asarray(result.model.endog)
    sides = np.where(outcome == 0, -1.0, 0.0)
    if is_binary:
        sides[outcome == 1] = 1.0
    return sides


def _null_space(rows: Array) -> Array:
    """Return orthonormal columns that span the directions d with rows @ d = 0."""
    if not len(rows):
        return np.eye(rows.shape[1])
    return np.asarray(linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=_RANK_TOLERANCE))


def _can_be_positive(margins: Array) -> Mask:
    """Mark the rows of margins @ d that some d makes positive while it makes none negative."""
    distinct, inverse = np.unique(margins, axis=0, return_inverse=True)
    positive = np.zeros(len(distinct), dtype=bool)
    # Each pass maximises the sum of the remaining margins over |d| ≤ 1, with none of them negative.
    while not positive.all():
        # Rows found so far need no constraint: enough of the earlier direction makes them positive again.
        rest = distinct[~positive]
        solution = linprog(-rest.sum(axis=0), A_ub=-rest, b_ub=np.zeros(len(rest)), bounds=(-1, 1))
        if not solution.success:
            raise RuntimeError(f"the check for separation failed: {solution.message}")
        newly_positive = rest @ solution.x > _LEAST_MARGIN
        if not newly_positive.any():
            break
        positive[~positive] = newly_positive
    return positive[inverse.ravel()]
