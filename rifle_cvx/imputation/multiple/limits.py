"""Giving each incomplete column the limits that its data show, and saying so in the notes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.imputation.limits import (
    HOW_TO_OVERRIDE,
    MOST_PREDICTORS,
    ColumnFit,
    conventional_scale,
    described_limits,
    guessed_limits,
)
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.sample import Sample
from rifle_cvx.imputation.multiple.start import Start
from rifle_cvx.imputation.multiple.variables import Variable

# Rating scales seldom have this many points. With fewer, rounding cannot be told from a scale.
_FEWEST_ROUNDED_VALUES = 8
# Matching cannot follow the regression if this share of the missing rows is predicted beyond the observed range.
_SHARE_BEYOND = 0.1
_MOST_NAMES = 60


def with_guessed_limits(start: Start, rng: np.random.Generator) -> tuple[Sample, list[str]]:
    """The start's sample with the limits that the data show, and notes that name them."""
    sample = start.sample
    pilot = start.chains(1, frozenset(), rng)
    strengths = start.strengths
    findings = _Findings()
    variables = []
    for variable in sample.variables:
        if variable.range is None or variable.choices.shape[1] < 2 or not variable.gaps.any():
            variables.append(variable)
        elif variable.is_two_valued:
            variables.append(_within_observed(variable))
        else:
            variables.append(_limited(variable, _column_fit(variable, sample, pilot, strengths), findings))
    return sample.with_variables(tuple(variables)), findings.notes()


@dataclass
class _Findings:
    """The guessed limits, the columns that are matched, and those of them whose rows point beyond their range."""

    guesses: list[str] = field(default_factory=list)
    matched: list[str] = field(default_factory=list)
    held_back: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        notes = []
        if self.guesses:
            notes.append(f"Limits guessed from the data: {', '.join(self.guesses)}. {HOW_TO_OVERRIDE}")
        if self.matched:
            notes.append(f"Imputed with their own observed values: {name_list(self.matched, most=_MOST_NAMES)}.")
        if self.held_back:
            notes.append(
                f"Many missing values of {name_list(self.held_back, most=_MOST_NAMES)} are predicted beyond the "
                "observed ones, which matching cannot reach. If other values are possible, give bounds (--bounds)."
            )
        return notes


def _limited(variable: Variable, fit: ColumnFit, findings: _Findings) -> Variable:
    assert variable.range is not None
    limits = variable.range
    guesses = []
    if not limits.is_declared:
        floor, ceiling = guessed_limits(fit)
        limits = replace(limits, firm=np.array([floor.value, ceiling.value]))
        guesses = described_limits(variable.name, floor, ceiling, limits.is_whole)
    variable = replace(variable, range=limits)
    points_beyond = variable.is_lumpy and _points_beyond(fit, limits.firm)
    if points_beyond and _may_be_rounded(fit, limits.is_declared):
        variable = replace(variable, is_rounded=True)
    if not variable.is_lumpy:
        findings.guesses += guesses
        return variable
    findings.matched.append(f"{variable.name} ({fit.least:g} to {fit.observed.max():g})")
    if points_beyond and not variable.has_point_mass:
        findings.held_back.append(variable.name)
    return _within_observed(variable)


def _within_observed(variable: Variable) -> Variable:
    """A column that takes only observed values keeps to their range when a rule moves it, too."""
    if variable.range is None or variable.range.is_declared:
        return variable
    return replace(variable, range=replace(variable.range, firm=variable.choices[0, [0, -1]]))


def _column_fit(variable: Variable, sample: Sample, pilot: Chains, strengths: Array) -> ColumnFit:
    term = int(variable.terms[0])
    unread = {term, *sample.structure.unread(variable)}
    for comparison in sample.structure.rules.comparisons:
        # A total and the other parts would predict a part exactly, and leave nothing to see.
        if comparison.sign == "==" and term in comparison.terms:
            unread.update(comparison.terms)
    ranked = np.argsort(-strengths[term], kind="stable").tolist()
    predictors = [other for other in ranked if sample.encoding.active[other] and other not in unread]
    rows = np.flatnonzero(variable.seen | variable.gaps)
    if variable.is_shared and sample.clusters is not None:
        # A cluster's copies of its one value are no pile-up.
        rows = rows[np.unique(sample.clusters.codes[rows], return_index=True)[1]]
    return ColumnFit.of(variable.known[0, rows], pilot.standards[predictors[:MOST_PREDICTORS], 0][:, rows].T)


def _points_beyond(fit: ColumnFit, limits: Array) -> bool:
    """Whether many missing rows are predicted beyond an end of the observed range where no limit stops them."""
    for end, floor in ((fit, limits[0]), (fit.mirrored(), -limits[1])):
        if floor < end.edge and end.share_below() > _SHARE_BEYOND:
            return True
    return False


def _may_be_rounded(fit: ColumnFit, is_declared: bool) -> bool:
    """Whether its values lie on an even grid, and are too many for a rating scale or have declared limits."""
    steps = np.diff(np.unique(fit.observed)) / fit.step
    return np.allclose(steps, steps.round(), atol=1e-3) and (is_declared or len(steps) + 1 >= _FEWEST_ROUNDED_VALUES)


class Crossings:
    """The columns whose imputed values leave a scale, such as 0 to 100, that holds all their observed values."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._variables = [
            variable
            for variable in variables
            if variable.range is not None and not variable.range.is_declared and variable.gaps.any()
        ]
        self._crossed: list[str] = []

    def count(self, chains: Chains) -> None:
        for variable in self._variables:
            low, high = conventional_scale(variable.choices[0])
            imputed = chains.raw(int(variable.terms[0]))[:, variable.gaps]
            if (imputed < low).any():
                self._crossed.append(f"{variable.name} below {low:g}")
            if (imputed > high).any():
                self._crossed.append(f"{variable.name} above {high:g}")

    def notes(self) -> list[str]:
        if not self._crossed:
            return []
        crossed = name_list(list(dict.fromkeys(self._crossed)), most=_MOST_NAMES)
        return [
            f"Some values were imputed where none was observed: {crossed}. If they are impossible, give bounds "
            "(--bounds)."
        ]
