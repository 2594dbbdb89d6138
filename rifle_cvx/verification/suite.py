"""`solver_suite`: seeded problems of any formulation, each built to expose one kind of mistake."""

import numpy as np

from rifle_cvx._utils.checks import check_count
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.suite import margin_suite
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.moment.suite import SetMaker, moment_suite
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.suite import (
    _binding,
    _correlated,
    _multiplied,
    _near_duplicates,
    _rescaled,
    _zero_optimal,
    paper_example,
)
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.sets.box import Box


def solver_suite(
    *, seed: int = 0, loss: ConvexLoss | str | None = None, residual: bool = False, moments: SetMaker | None = None
) -> dict[str, RidgeProblem] | dict[str, MarginProblem] | dict[str, MomentProblem]:
    """The problems of `check_solver`, by name. Each has its named property whatever the seed.

    They are ridge problems; or margin problems under `loss`, which is of the residual if `residual`; or moment
    problems over the sets that `moments(center, radius)` makes, such as `rc.Ball`.
    """
    if moments is not None and (loss is not None or not callable(moments)):
        raise ValueError("moments must be a function from a centre and a radius to a set, and takes no loss")
    rng = private_stream(check_count("seed", seed, least=0), "solver suite")
    if moments is not None:
        return moment_suite(rng, moments)
    if loss is not None:
        from rifle_cvx.losses.loss import Loss  # CVXPY is slow to load

        return margin_suite(rng, Loss.named(loss) if isinstance(loss, str) else loss, residual)
    return {
        "the paper's 3x3 example": paper_example(ridge=0.1),
        "one column": RidgeProblem(Box([[rng.uniform(1, 2)]], 0.3), Box([-rng.uniform(1, 2)], 0.2), 0.1),
        "well conditioned": _correlated(rng, 6, correlation=0.3, width=0.05),
        "zero half-widths": _correlated(rng, 5, correlation=0.6, width=0.0),
        "zero is optimal": _zero_optimal(rng, 4),
        "sparse answer": _correlated(rng, 12, correlation=0.5, width=0.25),
        "ill conditioned": _correlated(rng, 8, correlation=0.995, width=0.001, ridge=1e-3),
        "badly scaled": _rescaled(_correlated(rng, 6, correlation=0.5, width=0.05), np.logspace(-2, 3, 6)),
        "PSD constraint binds": _binding(rng, 5, indefinite=False),
        "PSD constraint binds, larger": _binding(rng, 12, indefinite=False),
        "indefinite centre": _binding(rng, 6, indefinite=True),
        "tiny units": _multiplied(_correlated(rng, 4, correlation=0.5, width=0.05, ridge=0.0), 1e-10),
        "huge units": _multiplied(_correlated(rng, 4, correlation=0.5, width=0.05), 1e10),
        "idle column": RidgeProblem(Box(np.eye(2), 0.0), Box([rng.uniform(2e-4, 6e-4), 0.0], [0.0, 1.0]), 0.0),
        "near-duplicate columns": _near_duplicates(rng),
    }
