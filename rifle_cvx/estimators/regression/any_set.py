"""Least squares over a ball, a Wasserstein set, or the user's own set of covariances, with any limits."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.averaged import averaged
from rifle_cvx.estimators.regression.kind import Evidence, Kind
from rifle_cvx.estimators.regression.options import ROUND_SETS, Options
from rifle_cvx.estimators.regression.remade_sets import picklable
from rifle_cvx.estimators.regression.tables import Columns
from rifle_cvx.estimators.regression.tuning import Fold, Setting, Trial
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import Centre, feasible_centre
from rifle_cvx.sets.base import UncertaintySet

_TUNING_TOL = 1e-5
# A conic solver's semidefinite programs often prove no more than this.
_SEMIDEFINITE_TOL = 1e-7


class AnySet(Kind[MomentProblem]):
    @property
    def n_unknowns(self) -> int:
        return len(self.centre.mean) - 1

    @property
    def tol(self) -> float:
        return max(self.options.tol, _SEMIDEFINITE_TOL * self.options._has_own_set)

    @classmethod
    def check(cls, options: Options) -> None:
        if options.loss != "squared":
            raise ValueError("another loss needs covariance_set='bootstrap' or 'box'; the other sets are for 'squared'")
        if options.gamma > 1 and not callable(options.covariance_set):
            raise ValueError(
                "gamma widens a box, so covariance_set must be 'box', or a function that makes a set of it"
            )
        if isinstance(options.covariance_set, UncertaintySet) and options.degree != 1:
            raise ValueError("a set in the data's units needs degree=1; give a function that makes the set")

    @classmethod
    def trial(cls, options: Options, columns: Columns, notes: list[str]) -> Trial | None:
        columns.slope_unit(options, notes)
        stand_ins = ["no l1, bounds, penalty or constraints"] * options._is_limited
        return None if options._has_own_set else Trial(partial(_tried, str(options.covariance_set)), None, stand_ins)

    @classmethod
    def posed(cls, options: Options, data: Evidence, notes: list[str]) -> Self:
        columns, moments, (choice, *_), *_ = data
        unit, centre = columns.slope_unit(options, notes), Centre.of(moments)
        centred = _centred(moments, feasible_centre(centre, choice.radius, "repair", notes)[0])
        problem = MomentProblem(_set(options, columns, centred, choice.radius), ridge=choice.ridge)
        limits = None
        if options._is_limited:
            from rifle_cvx.estimators.regression.folding import folded  # CVXPY is slow to load.

            problem, limits = folded(problem, options, columns.encoding, unit)
        if options._has_own_set:
            notes.append("The set is yours, so the radius plays no part, and any tuning was without the set.")
        if options.exact_patterns:
            notes.append("exact_patterns plays no part with this set.")
        return cls(options, columns, centre, choice, problem, limits)

    def line(self, theta: Array) -> tuple[Array, float]:
        return _line(self.centre, theta)

    def predict(self, theta: Array, terms: Array) -> Array:
        return averaged(self.centre, *self.line(theta), self.limits, terms)

    def worst_case(self, solution: Solution) -> dict[str, str]:
        return {"Worst-case loss": f"{solution.value:.4g} (squared, over the set, with the penalties)"}

    def shrinkage(self) -> tuple[Array, float]:
        return np.zeros_like(self.centre.covariance), self.choice.ridge


def _line(centre: Centre, slopes: Array) -> tuple[Array, float]:
    return slopes, centre.mean[-1] - slopes @ centre.mean[:-1]


def _centred(moments: Moments, centre: Centre) -> Moments:
    return replace(moments, mean=np.zeros_like(centre.mean), second=centre.covariance)


def _set(options: Options, columns: Columns, centred: Moments, radius: float) -> UncertaintySet:
    given = options.covariance_set
    if isinstance(given, str):
        return ROUND_SETS[given](centred, radius)
    found = given if isinstance(given, UncertaintySet) else given(centred)
    if not isinstance(found, UncertaintySet):
        raise TypeError(f"covariance_set must return a set, such as a Ball or a MomentSet; got {type(found).__name__}")
    if found.center.shape != centred.second.shape:
        raise ValueError(
            f"covariance_set has shape {found.center.shape}, but needs {centred.second.shape}: a row for each term "
            f"that varies and then the target, which are {name_list(columns.names)}"
        )
    if isinstance(given, UncertaintySet):
        return _standardised(given, columns, centred.second)
    return picklable(found, given, centred)


def _standardised(given: UncertaintySet, columns: Columns, covariance: Array) -> UncertaintySet:
    units, active = columns.encoding.units, columns.encoding.active
    scale = np.append(units.scale[active], columns.units.scale[0] or 1.0)
    mean, found = (
        np.append(units.location[active], columns.units.location) / scale,
        given.transformed(np.diag(1 / scale)),
    )
    apart = found.center - covariance
    if mean @ mean > 0.1 and 2 * np.linalg.norm(apart - np.outer(mean, mean)) < np.linalg.norm(apart):
        message = (
            "covariance_set looks like a set of E[zz'], but is read as one of covariances; subtract the means first"
        )
        warnings.warn(message, stacklevel=7)
    return found


def _tried(name: str, fold: Fold, settings: list[Setting]) -> Iterator[Array]:
    centre = Centre.of(fold.moments)
    centred = _centred(fold.moments, centre.repaired())
    for radius, ridge in settings:
        problem = MomentProblem(ROUND_SETS[name](centred, radius), ridge=ridge)
        slopes = solve_quietly(problem, "auto", tol=_TUNING_TOL).theta
        yield averaged(centre, *_line(centre, slopes), None, fold.held[:, :-1])
