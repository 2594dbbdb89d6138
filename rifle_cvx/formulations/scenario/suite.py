"""Seeded scenario problems for any loss of the score, each built to expose one kind of mistake."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.losses.row_loss import RowLoss

if TYPE_CHECKING:
    from rifle_cvx.penalties.penalty import Penalty

# From a generator and the true scores to random targets.
TargetSampler = Callable[[np.random.Generator, Array], Array]

# With this many rows and these moderate weights, binary targets are not separable, so no ridge is needed.
_N_ROWS = 120
_TRUE_WEIGHTS = np.array([0.7, -0.7, 0.7])
_RIDGE = 0.01
# Targets suit a loss only if their best intercept is within this. Beyond it, the loss falls for ever one way.
_LARGEST_INTERCEPT = 20.0


def scenario_suite(rng: np.random.Generator, loss: RowLoss) -> dict[str, ScenarioProblem]:
    """Return the problems by name."""
    builder = _ScenarioBuilder(rng, loss, _target_sampler(loss))
    return {
        "one scenario": builder.noisy_copies([0.0]),
        "one column": builder.noisy_copies([0.3, 0.6], n_columns=1),
        "identical scenarios": builder.noisy_copies([0.0, 0.0, 0.0]),
        "worst scenario is not the first": builder.noisy_copies([0.0, 1.0, 0.1]),
        "several scenarios bind": builder.rotated_columns(),
        "most rows shared": builder.mostly_shared_rows(),
        "no ridge": replace(builder.noisy_copies([0.3, 0.6]), ridge=0.0),
        "large intercept": builder.large_intercept(),
        "row weights": replace(builder.noisy_copies([0.3, 0.6]), row_weights=rng.uniform(0.1, 3.0, _N_ROWS)),
        "badly scaled": builder.badly_scaled(),
        "near-duplicate columns": builder.near_duplicates(),
        "lasso and an equality": replace(builder.noisy_copies([0.3, 0.6]), penalty=_lasso_with_an_equality()),
    }


@dataclass(frozen=True)
class _ScenarioBuilder:
    """Builds problems under one loss, from normal columns and targets that depend on them."""

    rng: np.random.Generator
    loss: RowLoss
    sample_targets: TargetSampler

    def noisy_copies(self, deviations: list[float], n_columns: int = len(_TRUE_WEIGHTS)) -> ScenarioProblem:
        """Return a problem with a scenario for each standard deviation: the true columns plus that much noise."""
        X = self.rng.normal(size=(_N_ROWS, n_columns))
        y = self.sample_targets(self.rng, X @ _TRUE_WEIGHTS[:n_columns])
        tables = np.array([X + deviation * self.rng.normal(size=X.shape) for deviation in deviations])
        return ScenarioProblem(tables, y, self.loss, ridge=_RIDGE)

    def rotated_columns(self) -> ScenarioProblem:
        """Return scenarios that each find the signal in another column, so that no one alone gives the answer."""
        signal = self.rng.normal(size=_N_ROWS)
        y = self.sample_targets(self.rng, signal)
        tables = 0.3 * self.rng.normal(size=(3, _N_ROWS, 3))
        for k, strength in enumerate([1.0, 2.0, 4.0]):
            tables[k, :, k] = strength * signal
        return ScenarioProblem(tables, y, self.loss, ridge=_RIDGE)

    def mostly_shared_rows(self) -> ScenarioProblem:
        """Return scenarios that differ in a fifth of the rows, as imputed data sets do in the incomplete ones."""
        problem = self.noisy_copies([0.0, 1.0, 1.0, 1.0])
        tables = problem.tables.copy()
        tables[:, _N_ROWS // 5 :] = tables[0, _N_ROWS // 5 :]
        return replace(problem, tables=tables)

    def large_intercept(self) -> ScenarioProblem:
        """Return columns far from 0 under a strong ridge, which exposes a solver that penalises the intercept."""
        problem = self.noisy_copies([0.3, 0.6])
        return replace(problem, tables=problem.tables + 10 * np.sign(_TRUE_WEIGHTS), ridge=0.2)

    def badly_scaled(self) -> ScenarioProblem:
        """Return columns whose units span six orders of magnitude."""
        problem = self.noisy_copies([0.3, 0.6])
        return replace(problem, tables=problem.tables * [1e-3, 1.0, 1e3], ridge=1e-8)

    def near_duplicates(self) -> ScenarioProblem:
        """Return two columns that are almost equal, and whose difference predicts the target."""
        problem = self.noisy_copies([0.3, 0.6])
        tables = problem.tables.copy()
        tables[..., 2] = tables[..., 0] + 1e-3 * tables[..., 2]
        return replace(problem, tables=tables, ridge=0.0)


def _lasso_with_an_equality() -> "Penalty":
    import cvxpy as cp  # It is slow to load.

    from rifle_cvx.penalties.penalty import Penalty

    return Penalty(len(_TRUE_WEIGHTS), lambda w: 0.05 * cp.norm1(w), lambda w: [cp.sum(w) == -0.25])


def _target_sampler(loss: RowLoss) -> TargetSampler:
    """Return the first kind of target for which the loss is defined, convex, and has a best intercept."""
    if loss.name == "poisson":
        return _counts
    # The trial has a seed of its own, so that a loss gets the same kind of target in every suite.
    rng = np.random.default_rng(0)
    scores = np.linspace(-3.0, 3.0, _N_ROWS)
    for sampler in (_positive, _binary, _signs, _proportions, _negative):
        try:
            trial = ScenarioProblem(scores[None, :, None], sampler(rng, scores), loss)
        except ValueError:
            continue
        if abs(trial.baseline.score) < _LARGEST_INTERCEPT:
            return sampler
    raise ValueError(
        f"the suite has no targets that suit the loss {loss.name!r}: it tried positive and negative numbers, "
        "proportions, 0 and 1, and ±1. Give check_solver problems of your own"
    )


def _counts(rng: np.random.Generator, scores: Array) -> Array:
    return rng.poisson(np.exp(scores)).astype(np.float64)


def _positive(rng: np.random.Generator, scores: Array) -> Array:
    return np.exp(scores / 2) * rng.gamma(10.0, 0.2, size=len(scores))


def _negative(rng: np.random.Generator, scores: Array) -> Array:
    return -_positive(rng, scores)


def _proportions(rng: np.random.Generator, scores: Array) -> Array:
    return expit(scores + rng.normal(size=len(scores)))


def _binary(rng: np.random.Generator, scores: Array) -> Array:
    return (rng.random(len(scores)) < expit(scores)).astype(np.float64)


def _signs(rng: np.random.Generator, scores: Array) -> Array:
    return 2 * _binary(rng, scores) - 1
