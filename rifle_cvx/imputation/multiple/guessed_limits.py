"""Hard limits for the incomplete columns, where the user declared none, and the notes that report them.

`rifle_cvx.imputation.limits` tests each end of a column's range. This module applies the results: a continuous
column gets the floor or ceiling that the tests show, and a discrete one keeps to its observed range.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.imputation.column_regression import MOST_PREDICTORS, ColumnRegression
from rifle_cvx.imputation.limits import HOW_TO_OVERRIDE, conventional_scale, describe_limits, guessed_limits
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.data import ImputationData
from rifle_cvx.imputation.multiple.initial_values import InitialModel
from rifle_cvx.imputation.multiple.variables import ImputationVariable

# Rating scales seldom have this many points. With fewer values, a rounded measurement cannot be told from a rating.
_FEWEST_ROUNDED_VALUES = 8
# Values are on a grid if each spacing is within this of a whole number of rounding steps.
_GRID_TOLERANCE = 1e-3
# Matching cannot follow the regression if this share of the missing rows is predicted beyond the observed range.
_SHARE_BEYOND = 0.1
# A note names at most this many columns, so that it stays readable.
_MOST_NAMES = 60


def with_guessed_limits(initial: InitialModel, rng: np.random.Generator) -> tuple[ImputationData, list[str]]:
    """Return the data with the limits that they show, and notes that name those limits."""
    data = initial.data
    pilot = initial.draw_chains(1, frozenset(), rng)
    partial_correlations = initial.partial_correlations
    findings = _LimitFindings()
    variables = []
    for variable in data.variables:
        if variable.range is None or variable.distinct_values.shape[1] < 2 or not variable.is_missing.any():
            variables.append(variable)
        elif variable.is_binary:
            variables.append(_within_observed(variable))
        else:
            fit = _column_fit(variable, data, pilot, partial_correlations)
            variables.append(_with_limits(variable, fit, findings))
    return data.with_variables(tuple(variables)), findings.notes()


@dataclass
class _LimitFindings:
    """What the notes will report.

    `guesses` describes the guessed limits. `matched` has the discrete columns, which predictive mean matching imputes
    with their observed values. `out_of_reach` has those of them that are often predicted beyond all such values.
    """

    guesses: list[str] = field(default_factory=list)
    matched: list[str] = field(default_factory=list)
    out_of_reach: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        """Put what was recorded into words."""
        notes = []
        if self.guesses:
            notes.append(f"Limits guessed from the data: {', '.join(self.guesses)}. {HOW_TO_OVERRIDE}")
        if self.matched:
            notes.append(f"Imputed with their own observed values: {name_list(self.matched, most=_MOST_NAMES)}.")
        if self.out_of_reach:
            notes.append(
                f"Many missing values of {name_list(self.out_of_reach, most=_MOST_NAMES)} are predicted beyond the "
                "observed ones, which matching cannot reach. If other values are possible, give bounds (--bounds)."
            )
        return notes


def _with_limits(variable: ImputationVariable, fit: ColumnRegression, findings: _LimitFindings) -> ImputationVariable:
    """Give a numeric variable its hard limits, and record them in `findings`.

    A variable that looks discrete, but is often predicted beyond its range, may be a rounded measurement. It is then
    marked `is_rounded`, and so counts as continuous unless it has a point mass.
    """
    assert variable.range is not None
    limits = variable.range
    guesses = []
    if not limits.is_declared:
        floor, ceiling = guessed_limits(fit)
        limits = replace(limits, hard_limits=np.array([floor.value, ceiling.value]))
        guesses = describe_limits(variable.name, floor, ceiling, limits.is_integer)
    variable = replace(variable, range=limits)
    is_predicted_beyond = variable.is_discrete and _is_predicted_beyond(fit, limits.hard_limits)
    if is_predicted_beyond and _may_be_rounded(fit, limits.is_declared):
        variable = replace(variable, is_rounded=True)
    # Setting `is_rounded` may have changed `is_discrete`.
    if not variable.is_discrete:
        findings.guesses += guesses
        return variable
    findings.matched.append(f"{variable.name} ({fit.least:g} to {fit.observed.max():g})")
    if is_predicted_beyond and not variable.has_point_mass:
        findings.out_of_reach.append(variable.name)
    return _within_observed(variable)


def _within_observed(variable: ImputationVariable) -> ImputationVariable:
    """Limit a discrete variable to its observed range, which then holds even when a rule moves it."""
    if variable.range is None or variable.range.is_declared:
        return variable
    return replace(variable, range=replace(variable.range, hard_limits=variable.observed_range))


def _column_fit(
    variable: ImputationVariable, data: ImputationData, pilot: Chains, partial_correlations: Array
) -> ColumnRegression:
    """Regress the variable on its strongest predictors in the pilot table, for the tests of its limits."""
    term = variable.first_term
    excluded = {term, *data.constraints.follow_up_terms(variable)}
    for comparison in data.constraints.rules.comparisons:
        # A total and the other parts would predict a part exactly, and leave nothing to see.
        if comparison.sign == "==" and term in comparison.terms:
            excluded.update(comparison.terms)
    ranked = np.argsort(-partial_correlations[term], kind="stable").tolist()
    predictors = [other for other in ranked if data.encoding.active[other] and other not in excluded]
    rows = np.flatnonzero(variable.is_observed | variable.is_missing)
    if variable.is_cluster_level and data.clusters is not None:
        # Keep one row of each cluster, or the copies of its value would pass for a point mass.
        rows = rows[np.unique(data.clusters.codes[rows], return_index=True)[1]]
    return ColumnRegression.of(variable.known[0, rows], pilot.standardised[predictors[:MOST_PREDICTORS], 0][:, rows].T)


def _is_predicted_beyond(fit: ColumnRegression, limits: Array) -> bool:
    """Say whether many missing rows are predicted beyond an end of the observed range where no limit stops them."""
    # The ceiling is tested as the floor of the negated column.
    for end, floor in ((fit, limits[0]), (fit.mirrored(), -limits[1])):
        if floor < end.unrounded_least and end.share_below() > _SHARE_BEYOND:
            return True
    return False


def _may_be_rounded(fit: ColumnRegression, is_declared: bool) -> bool:
    """Say whether the values lie on an even grid, and either have declared limits or are too many for a rating."""
    spacings = np.diff(np.unique(fit.observed)) / fit.step
    is_on_grid = np.allclose(spacings, spacings.round(), atol=_GRID_TOLERANCE)
    return is_on_grid and (is_declared or len(spacings) + 1 >= _FEWEST_ROUNDED_VALUES)


class ScaleCrossings:
    """The columns whose imputed values leave a scale, such as 0 to 100, that holds all their observed values."""

    def __init__(self, variables: Sequence[ImputationVariable]) -> None:
        self._variables = [
            variable
            for variable in variables
            if variable.range is not None and not variable.range.is_declared and variable.is_missing.any()
        ]
        self._crossed: list[str] = []

    def record(self, chains: Chains) -> None:
        """Record each end of a column's conventional scale that an imputed value in these chains passes."""
        for variable in self._variables:
            low, high = conventional_scale(variable.sorted_values)
            imputed = chains.raw(variable.first_term)[:, variable.is_missing]
            if (imputed < low).any():
                self._crossed.append(f"{variable.name} below {low:g}")
            if (imputed > high).any():
                self._crossed.append(f"{variable.name} above {high:g}")

    def notes(self) -> list[str]:
        """Put what was recorded into words."""
        if not self._crossed:
            return []
        crossed = name_list(list(dict.fromkeys(self._crossed)), most=_MOST_NAMES)
        return [
            f"Some values were imputed where none was observed: {crossed}. If they are impossible, give bounds "
            "(--bounds)."
        ]
