"""`solver_suite`: seeded problems of any formulation, each built to expose one kind of mistake."""

from typing import cast

import numpy as np

from rifle_cvx._utils.checks import check_count
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.suite import margin_suite
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.moment.suite import SetMaker, moment_suite
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.suite import (
    correlated_problem,
    multiply_objective,
    near_duplicate_problem,
    paper_example,
    psd_binding_problem,
    rescale_columns,
    zero_optimal_problem,
)
from rifle_cvx.formulations.scenario.problem import ScenarioProblem, as_score_loss, is_score_loss
from rifle_cvx.formulations.scenario.suite import scenario_suite
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.losses.row_loss import RowLoss
from rifle_cvx.sets.box import Box

# These names are losses of a score and a target alone. "logistic", "huber" and "quantile" are margin losses too.
_SCENARIO_ONLY_LOSSES = ("poisson", "gamma")


def solver_suite(
    *,
    seed: int = 0,
    loss: ConvexLoss | RowLoss | str | None = None,
    residual: bool = False,
    moments: SetMaker | None = None,
    scenarios: bool = False,
) -> dict[str, RidgeProblem] | dict[str, MarginProblem] | dict[str, MomentProblem] | dict[str, ScenarioProblem]:
    """Return hard problems for `check_solver`, each built to expose one kind of mistake.

    They are ridge problems, unless an argument asks for another formulation.

    Parameters
    ----------
    seed : int, default 0
        The seed of the problems' data. Each problem has its named property whatever the seed.
    loss : str, Loss or the result of `Loss.of_score`, optional
        The loss of margin problems, or with `scenarios` that of scenario problems.
    residual : bool, default False
        Whether the loss of the margin problems is of the residual, as in regression.
    moments : callable, optional
        A function from a moment estimate and a radius to an uncertainty set, such as `Ball`. It asks for moment
        problems over such sets, and takes no `loss`.
    scenarios : bool, default False
        Whether to return scenario problems, which `RobustGLM` solves. A `Loss.of_score` implies this, as do the names
        "poisson" and "gamma". The other built-in losses of a score are "logistic", "huber" and "quantile".

    Returns
    -------
    dict
        The problems by name.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> rc.solver_suite()["one column"].dim
    1
    >>> rc.solver_suite(loss="poisson")["several scenarios bind"].tables.shape
    (3, 120, 3)
    """
    if moments is not None and (loss is not None or scenarios or not callable(moments)):
        raise ValueError(
            "moments must be a function from a moment estimate and a radius to a set, and takes no loss or scenarios"
        )
    rng = private_stream(check_count("seed", seed, least=0), "solver suite")
    if moments is not None:
        return moment_suite(rng, moments)
    if scenarios or is_score_loss(loss) or loss in _SCENARIO_ONLY_LOSSES:
        if loss is None:
            raise ValueError("scenarios=True needs a loss, such as 'poisson' or a Loss.of_score")
        if residual:
            raise ValueError("residual applies only to margin problems, and not to scenario problems")
        return scenario_suite(rng, as_score_loss(loss))
    if loss is not None:
        from rifle_cvx.losses.loss import Loss  # CVXPY is slow to load.

        margin_loss = Loss.named(loss) if isinstance(loss, str) else cast(ConvexLoss, loss)
        return margin_suite(rng, margin_loss, residual)
    return _ridge_suite(rng)


def _ridge_suite(rng: np.random.Generator) -> dict[str, RidgeProblem]:
    """Return the ridge problems by name."""
    return {
        "the paper's 3x3 example": paper_example(ridge=0.1),
        "one column": RidgeProblem(Box([[rng.uniform(1, 2)]], 0.3), Box([-rng.uniform(1, 2)], 0.2), 0.1),
        "well conditioned": correlated_problem(rng, 6, correlation=0.3, width=0.05),
        "zero half-widths": correlated_problem(rng, 5, correlation=0.6, width=0.0),
        "zero is optimal": zero_optimal_problem(rng, 4),
        "sparse answer": correlated_problem(rng, 12, correlation=0.5, width=0.25),
        "ill conditioned": correlated_problem(rng, 8, correlation=0.995, width=0.001, ridge=1e-3),
        "badly scaled": rescale_columns(correlated_problem(rng, 6, correlation=0.5, width=0.05), np.logspace(-2, 3, 6)),
        "PSD constraint binds": psd_binding_problem(rng, 5, indefinite=False),
        "PSD constraint binds, larger": psd_binding_problem(rng, 12, indefinite=False),
        "indefinite centre": psd_binding_problem(rng, 6, indefinite=True),
        "tiny units": multiply_objective(correlated_problem(rng, 4, correlation=0.5, width=0.05, ridge=0.0), 1e-10),
        "huge units": multiply_objective(correlated_problem(rng, 4, correlation=0.5, width=0.05), 1e10),
        "idle column": RidgeProblem(Box(np.eye(2), 0.0), Box([rng.uniform(2e-4, 6e-4), 0.0], [0.0, 1.0]), 0.0),
        "near-duplicate columns": near_duplicate_problem(rng),
    }
