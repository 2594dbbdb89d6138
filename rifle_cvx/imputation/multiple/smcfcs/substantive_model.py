"""The substantive model of SMC-FCS: built from the user's formula, or detected in the data.

Without a formula, a variable is taken for the outcome if its regression on the others is clearly nonlinear. The
reverse regressions, of its covariates on it, are then of no form that chained equations could fit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel
from rifle_cvx.imputation.multiple.models.forward_selection import ForwardSelection, SelectedFeatures
from rifle_cvx.imputation.multiple.models.transform import ResponseTransform
from rifle_cvx.imputation.multiple.selection import FEWEST_SELECTION_ROWS, NO_TERMS, ModelSelector
from rifle_cvx.imputation.multiple.smcfcs.formula import AnalysisFormula, FormulaExpression
from rifle_cvx.imputation.multiple.variables import ImputationVariable

# In a table with more variables than this no outcome is sought, since each costs a forward selection.
_MOST_CANDIDATES = 40
# An outcome must gain this much log-likelihood from its nonlinear terms, which chance seldom gives.
_LEAST_GAIN = 6.0
# A heteroscedastic winner must lead every other candidate by this much log-likelihood per row to be the outcome.
_CLEAR_LEAD = 0.15
# A transform must rise in more than this share of its grid's intervals. That excludes step functions, which have no
# inverse.
_LEAST_RISING_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class SubstantiveModel:
    """The outcome's `regression`, and the covariates that are drawn by SMC-FCS, as indices of terms.

    A term is one numeric column of the encoded table. `derived_terms` are those outside the formula that its
    predictors determine, as `a * b` determines a column that stores a·b. They do not predict the outcome.
    """

    regression: ConditionalModel
    smcfcs_terms: frozenset[int]
    derived_terms: frozenset[int] = frozenset()

    @classmethod
    def from_formula(cls, selector: ModelSelector, formula: AnalysisFormula) -> "SubstantiveModel":
        """Build the formula's regression, enlarged by the auxiliary columns and any further nonlinear terms."""
        data = selector.data
        outcome = data.variable_of_column(formula.outcome_column)
        if outcome is None or len(outcome.terms) > 1:
            name = data.encoding.columns[formula.outcome_column].name
            raise ValueError(f"model's outcome {name!r} must be a number that varies, or a category with two levels")
        derived = selector.derived_terms(formula.features, formula.terms | {outcome.first_term})
        # The outcome's follow-up questions, which a skip pattern makes depend on it, are no predictors either.
        regression = selector.linear_model(outcome, {*data.constraints.follow_up_terms(outcome), *derived})
        # A binary outcome is logistic even in a wide table, where it loses the offset, which only a linear model has.
        if outcome.is_binary:
            regression = replace(regression, is_logistic=True, offset_terms=NO_TERMS)
        regression = on_formula_scale(regression, formula, selector.pilot) or regression
        required = [*formula.features, *formula.skipped_row_features]
        regression = selector.with_nonlinear_terms(regression, required, selector.reliable_rows)
        return cls(regression, formula.terms | regression.nonlinear_terms, derived)

    @classmethod
    def detect(cls, selector: ModelSelector) -> "SubstantiveModel | None":
        """Take the variable with the best score for the outcome. Return None unless it is clearly nonlinear in others.

        The candidates are the binary and the continuous variables. A gain is the log-likelihood that a variable's
        regression gains from nonlinear terms.
        """
        if len(selector.data.variables) > _MOST_CANDIDATES or len(selector.data.weights) < FEWEST_SELECTION_ROWS:
            return None
        searched = _search_every_variable(selector)
        candidates = [trial for trial in searched if trial.variable.is_binary or not trial.variable.is_discrete]
        if all(candidate.selected.gain < _LEAST_GAIN for candidate in candidates):
            return None
        scores = np.array([candidate.score(selector.pilot) for candidate in candidates])
        best = candidates[scores.argmax()]
        if best.selected.gain < _LEAST_GAIN:
            return None
        regression = selector.with_nonlinear_terms(best.model, rows=selector.reliable_rows)

        # If the true outcome is skewed, heteroscedastic or a count, the reverse regression on it looks nonlinear. So
        # give up if the direction is in doubt. A rival is a count-like variable in the winner's nonlinear terms.
        rival_gains = [
            trial.selected.gain
            for trial in searched
            if trial.variable.is_count_like and trial.variable.first_term in regression.nonlinear_terms
        ]
        is_contested = bool(rival_gains) or np.count_nonzero(scores > scores.max() - _CLEAR_LEAD) > 1
        if regression.scale_features and is_contested:
            return None
        # The winner must gain at least twice as much as any rival.
        if max(rival_gains, default=0.0) > best.selected.gain / 2:
            return None
        return cls(regression, regression.nonlinear_terms)


class _OutcomeCandidate(NamedTuple):
    """A variable's linear model, and the nonlinear terms that a search added to it."""

    model: ConditionalModel
    search: ForwardSelection
    selected: SelectedFeatures

    @property
    def variable(self) -> ImputationVariable:
        return self.model.variable

    def score(self, pilot: Chains) -> float:
        """Return the log-likelihood per row that is gained by taking this variable for the outcome."""
        if self.variable.is_binary:
            return self.selected.gain / len(self.search.rows)
        # The index [0, 0] takes the pilot's one chain, and the variable's one term.
        return self.search.outcome_score(self.model.response(pilot)[0, 0], self.selected)


def _search_every_variable(selector: ModelSelector) -> list[_OutcomeCandidate]:
    """Search for nonlinear terms in the regression of each row-level variable that has one term."""
    data = selector.data
    weights = data.weights * selector.reliable_rows
    # The selector records variables with too few rows in `short_of_rows`, for a warning. These trial models impute
    # nothing, so they get a throwaway list.
    trial_selector = replace(selector, short_of_rows=[])
    candidates = []
    for variable in data.variables:
        if len(variable.terms) > 1 or variable.is_cluster_level:
            continue
        model = trial_selector.linear_model(variable, data.constraints.follow_up_terms(variable))
        if (model.weights * weights).any():
            search, selected = selector.search_nonlinear(model, weights)
            candidates.append(_OutcomeCandidate(model, search, selected))
    return candidates


def on_formula_scale(
    model: ConditionalModel, formula: AnalysisFormula | None, pilot: Chains
) -> ConditionalModel | None:
    """Return the model on the scale that the formula gives its variable, such as the logarithm, and with no offset.

    Return None if the formula gives no such scale, or one that cannot be inverted.
    """
    if formula is None or model.variable.first_term not in formula.transforms:
        return None
    transform = _tabulate(formula.transforms[model.variable.first_term], model.variable, pilot)
    if transform is None:
        return None
    return replace(model, transform=transform, offset_terms=NO_TERMS)


def _tabulate(expression: FormulaExpression, variable: ImputationVariable, pilot: Chains) -> ResponseTransform | None:
    """Tabulate a formula's transform of a variable. Return None unless it is one monotone column."""
    if variable.range is None or variable.is_binary or expression.info.type != "numerical":
        return None
    grid = variable.range.grid(variable.sorted_values)
    # Evaluate it in copies of row 0 with the grid's values put in. It reads no other term, so any row would do.
    columns = expression.columns(ChainRows(pilot, np.zeros(len(grid), dtype=np.intp), {variable.first_term: grid}))
    is_defined = ~np.isnan(columns[0])
    undefined_values = grid[np.isin(grid, variable.sorted_values) & ~is_defined]
    if len(undefined_values):
        code = expression.info.factor.name()
        raise ValueError(f"model: {code} is not finite where {variable.name} is {undefined_values[0]:g}")
    responses = columns[0][is_defined]
    # A decreasing transform, such as 1 / x, is negated, since a `ResponseTransform` must increase.
    responses = responses * np.sign(responses[-1] - responses[0])
    rises = np.diff(responses)
    if len(columns) == 1 and rises.min() >= 0 and (rises > 0).mean() > _LEAST_RISING_SHARE:
        return ResponseTransform(grid[is_defined], responses)
    return None
