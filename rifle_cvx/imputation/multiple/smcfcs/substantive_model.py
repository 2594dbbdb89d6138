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

# No outcome is sought among more variables than this, since each costs a forward selection.
_MOST_CANDIDATES = 40
# An outcome must gain this much log-likelihood from its nonlinear terms, which chance seldom gives.
_LEAST_GAIN = 6.0
# Outcome scores that are closer than this, per row, do not tell which variable is the effect.
_CLEAR_LEAD = 0.15
# A transform must rise over this share of its grid. A step function, which does not, has no inverse.
_LEAST_RISING_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class SubstantiveModel:
    """The outcome's `regression`, and the terms that are drawn by SMC-FCS.

    `derived_terms` are columns that only repeat the formula's own terms, as a stored product does.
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
        regression = selector.linear_model(outcome, {*data.constraints.follow_up_terms(outcome), *derived})
        if outcome.is_binary:
            regression = replace(regression, is_logistic=True, offset_terms=NO_TERMS)
        regression = on_formula_scale(regression, formula, selector.pilot) or regression
        required = [*formula.features, *formula.skipped_row_features]
        regression = selector.with_nonlinear_terms(regression, required, selector.reliable_rows)
        return cls(regression, formula.terms | regression.nonlinear_terms, derived)

    @classmethod
    def detect(cls, selector: ModelSelector) -> "SubstantiveModel | None":
        """Find the variable that looks most like the others' effect, if its regression is clearly nonlinear."""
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

        # Skew, heteroscedasticity or a count, regressed the wrong way round, looks like a nonlinear mean.
        rival_gains = [
            trial.selected.gain
            for trial in searched
            if trial.variable.is_count_like and trial.variable.first_term in regression.nonlinear_terms
        ]
        is_close = bool(rival_gains) or np.count_nonzero(scores > scores.max() - _CLEAR_LEAD) > 1
        if regression.scale_features and is_close:
            return None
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
        return self.search.outcome_score(self.model.response(pilot)[0, 0], self.selected)


def _search_every_variable(selector: ModelSelector) -> list[_OutcomeCandidate]:
    """Search for nonlinear terms in the regression of each row-level variable that has one term."""
    data = selector.data
    weights = data.weights * selector.reliable_rows
    # These trial models impute nothing, so they must not be reported as short of rows.
    unreported = replace(selector, short_of_rows=[])
    candidates = []
    for variable in data.variables:
        if len(variable.terms) > 1 or variable.is_cluster_level:
            continue
        model = unreported.linear_model(variable, data.constraints.follow_up_terms(variable))
        if (model.weights * weights).any():
            search, selected = selector.search_nonlinear(model, weights)
            candidates.append(_OutcomeCandidate(model, search, selected))
    return candidates


def on_formula_scale(
    model: ConditionalModel, formula: AnalysisFormula | None, pilot: Chains
) -> ConditionalModel | None:
    """Put a model on the scale that the formula gives its variable, such as the logarithm. None if it gives none."""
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
    columns = expression.columns(ChainRows(pilot, np.zeros(len(grid), dtype=np.intp), {variable.first_term: grid}))
    is_defined = ~np.isnan(columns[0])
    undefined_values = grid[np.isin(grid, variable.sorted_values) & ~is_defined]
    if len(undefined_values):
        code = expression.info.factor.name()
        raise ValueError(f"model: {code} is not finite where {variable.name} is {undefined_values[0]:g}")
    responses = columns[0][is_defined]
    responses = responses * np.sign(responses[-1] - responses[0])
    rises = np.diff(responses)
    if len(columns) == 1 and rises.min() >= 0 and (rises > 0).mean() > _LEAST_RISING_SHARE:
        return ResponseTransform(grid[is_defined], responses)
    return None
