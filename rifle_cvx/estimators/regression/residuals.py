"""Regression under any loss of the residual, over bootstrap covariances or the box, with any limits."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.declarations import standard_penalty
from rifle_cvx.estimators.limited_scores import has_limits
from rifle_cvx.estimators.margins import as_loss, standard_bounds, usable_ridge
from rifle_cvx.estimators.regression.averaged import averaged
from rifle_cvx.estimators.regression.kind import Evidence, Kind
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.regression.tables import Columns
from rifle_cvx.estimators.regression.tuning import Fold, Setting, Trial
from rifle_cvx.estimators.slope_limits import SlopeLimits
from rifle_cvx.estimators.uncertainty import LEAST_RIDGE, Spread, check_set_size
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.solvers.newton import rough_answer
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import Centre

# Without its farthest twentieth, a normal sample keeps 0.87 of its deviation, and a log-normal one about half.
_TRIMMED_SHARE = 0.05
_LEAST_TRIMMED_DEVIATION = 0.25


class ResidualLoss(Kind[MarginProblem]):
    @property
    def n_unknowns(self) -> int:
        return len(self.centre.mean)

    @classmethod
    def check(cls, options: Options) -> None:
        as_loss(options.loss, of_margin=False)

    @classmethod
    def trial(cls, options: Options, columns: Columns, notes: list[str]) -> Trial:
        loss, unit = as_loss(options.loss, of_margin=False), columns.slope_unit(options, notes)
        stand_ins = {
            "bootstrap covariances": _takes_the_box(options),
            "normal residuals": options.distribution != "normal" and options.loss != "squared",
            "no penalty or constraints": options._is_declared,
        }
        bounds = standard_bounds(options.bounds, columns.encoding, unit)
        return Trial(partial(_tried, options, loss, bounds), loss, [words for words, used in stand_ins.items() if used])

    @classmethod
    def posed(cls, options: Options, data: Evidence, notes: list[str]) -> Self:
        columns, moments, (choice, *_), rows, weights = data
        unit = columns.slope_unit(options, notes)
        penalty = standard_penalty(options.penalty, options.constraints, columns.encoding, unit)
        if options.gamma > 1 and options.covariance_set == "bootstrap":
            notes.append("Resamples cannot show what gamma allows, so this model guards against the whole box.")
        elif choice.radius and options.covariance_set == "bootstrap":
            notes.append(
                "This model guards against bootstrap covariances, which at one radius shrink less than the whole box "
                "of plain robust ridge; covariance_set='box' guards against that."
            )
        if options.loss != "squared" and _has_wild_targets(rows[:, -1]):
            notes.append(
                "A few far targets make up most of the target's variance. This model sees only moments, so no loss "
                "lets it resist them; RobustGLM with the same loss does."
            )
            warnings.warn(notes[-1], stacklevel=2)
        if options.exact_patterns:
            notes.append("exact_patterns plays no part with another loss, l1 or bounds.")
        choice, centre = choice._replace(ridge=usable_ridge(choice.ridge, notes)), Centre.of(moments)
        if _takes_the_box(options):
            group = Group(moments.mean_box(choice.radius), centre.repaired().box(choice.radius))
        else:
            check_set_size(options.n_covariances if choice.radius else 1, rows.shape[1])
            group = next(_bootstrap_groups(options, moments, rows, weights, [choice.radius]))
        bounds = standard_bounds(options.bounds, columns.encoding, unit)
        problem = _problem(group, choice.ridge, as_loss(options.loss, of_margin=False), options.l1, bounds)
        # The squared loss depends on the moments alone, so every distribution is the worst.
        distribution = "normal" if options.loss == "squared" else options.distribution
        problem = replace(problem, distribution=distribution, penalty=penalty)
        return cls(options, columns, centre, choice, problem, SlopeLimits.of(penalty, options.l1, **bounds))

    def line(self, theta: Array) -> tuple[Array, float]:
        return theta[:-1], theta[-1]

    def predict(self, theta: Array, terms: Array) -> Array:
        return averaged(self.centre, theta[:-1], theta[-1], self.limits or _own_limits(self.problem), terms)

    def worst_case(self, solution: Solution) -> dict[str, str]:
        return {"Worst-case loss": f"{solution.value:.4g} ({self.problem.loss.name}, with the penalties)"}

    def shrinkage(self) -> tuple[Array, float]:
        widths, is_squared = np.zeros_like(self.centre.covariance), self.problem.loss.name == "squared"
        widths[-1, :-1] = is_squared * self.problem.l1 / 2
        return widths, is_squared * self.problem.ridge


def _has_wild_targets(targets: Array) -> bool:
    """Of a sample of the targets, which are standardised by the deviation of them all."""
    observed = targets[~np.isnan(targets)]
    if not observed.any():
        return False
    distances = np.sort(np.abs(observed - np.median(observed)))
    kept = distances[: len(distances) - math.ceil(_TRIMMED_SHARE * len(distances))]
    return len(kept) > 1 and math.sqrt(np.mean(kept**2)) < _LEAST_TRIMMED_DEVIATION


def _own_limits(problem: MarginProblem) -> SlopeLimits | None:
    return SlopeLimits(problem.l1, problem.lower, problem.upper, None) if has_limits(problem) else None


def _takes_the_box(options: Options) -> bool:
    return options.covariance_set == "box" or options.gamma > 1


def _bootstrap_groups(
    options: Options, moments: Moments, rows: Array, weights: Weights, radii: list[float]
) -> Iterator[Group]:
    spread = Spread(moments.covariance, rows - moments.mean, weights, options.n_covariances, options.random_state)
    return (Group(moments.mean_box(each), spread.at(each * np.sqrt(len(rows) / moments.n_rows))) for each in radii)


def _problem(group: Group, ridge: float, loss: ConvexLoss, l1: float, bounds: dict[str, Array]) -> MarginProblem:
    lower, upper = bounds.values() or (-np.inf, np.inf)
    return MarginProblem([group], ridge=ridge, loss=loss, residual=True, l1=l1, lower=lower, upper=upper)


def _tried(
    options: Options, loss: ConvexLoss, bounds: dict[str, Array], fold: Fold, settings: list[Setting]
) -> Iterator[Array]:
    radii, centre, theta = list({radius for radius, _ in settings}), Centre.of(fold.moments), None
    groups = dict(zip(radii, _bootstrap_groups(options, fold.moments, *fold.training, radii), strict=True))
    for radius, ridge in settings:
        problem = _problem(groups[radius], max(ridge, LEAST_RIDGE), loss, options.l1, bounds)
        theta = rough_answer(problem, theta)
        yield averaged(centre, theta[:-1], theta[-1], _own_limits(problem), fold.held[:, :-1])
