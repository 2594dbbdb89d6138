"""Distributionally robust learning from tables with missing values, with a certificate of optimality."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rifle_cvx._utils.version import __version__ as __version__

if TYPE_CHECKING:
    from rifle_cvx import diagnostics as diagnostics
    from rifle_cvx import reference as reference
    from rifle_cvx.core.errors import ConvergenceWarning as ConvergenceWarning
    from rifle_cvx.core.errors import InfeasibleBoxError as InfeasibleBoxError
    from rifle_cvx.core.solution import Solution as Solution
    from rifle_cvx.estimators.classification.classifier import RobustClassifier as RobustClassifier
    from rifle_cvx.estimators.ensemble.estimators import EnsembleClassifier as EnsembleClassifier
    from rifle_cvx.estimators.ensemble.estimators import EnsembleRegressor as EnsembleRegressor
    from rifle_cvx.estimators.glm.estimator import RobustGLM as RobustGLM
    from rifle_cvx.estimators.imputer import RobustImputer as RobustImputer
    from rifle_cvx.estimators.regression.moment_summary import MomentSummary as MomentSummary
    from rifle_cvx.estimators.regression.moment_summary import summarise as summarise
    from rifle_cvx.estimators.regression.regressor import RobustRegressor as RobustRegressor
    from rifle_cvx.formulations.margin.problem import Group as Group
    from rifle_cvx.formulations.margin.problem import MarginProblem as MarginProblem
    from rifle_cvx.formulations.moment.problem import MomentProblem as MomentProblem
    from rifle_cvx.formulations.ridge.problem import RidgeProblem as RidgeProblem
    from rifle_cvx.formulations.scenario.problem import ScenarioProblem as ScenarioProblem
    from rifle_cvx.formulations.solve import solve as solve
    from rifle_cvx.imputation.multiple.impute import multiple_impute as multiple_impute
    from rifle_cvx.inference.pooling import pool as pool
    from rifle_cvx.io.model_files.reader import load as load
    from rifle_cvx.io.model_files.writer import ModelFileError as ModelFileError
    from rifle_cvx.io.tables.options import TableError as TableError
    from rifle_cvx.io.tables.options import TableWarning as TableWarning
    from rifle_cvx.io.tables.read import read_table as read_table
    from rifle_cvx.io.tables.write import write_table as write_table
    from rifle_cvx.losses.loss import Loss as Loss
    from rifle_cvx.moments.estimate import estimate_moments as estimate_moments
    from rifle_cvx.moments.moments import Moments as Moments
    from rifle_cvx.sets.balls import Ball as Ball
    from rifle_cvx.sets.balls import Wasserstein as Wasserstein
    from rifle_cvx.sets.base import MomentSet as MomentSet
    from rifle_cvx.sets.box import Box as Box
    from rifle_cvx.sets.covariances import Covariances as Covariances
    from rifle_cvx.verification.check import check_solver as check_solver
    from rifle_cvx.verification.suite import solver_suite as solver_suite
    from rifle_cvx.verification.verify import verify as verify

# The module of each public name. Names load on first use, so that importing the package, and the command's --help,
# stay quick.
_HOMES = {
    "Ball": "sets.balls",
    "Box": "sets.box",
    "ConvergenceWarning": "core.errors",
    "Covariances": "sets.covariances",
    "EnsembleClassifier": "estimators.ensemble.estimators",
    "EnsembleRegressor": "estimators.ensemble.estimators",
    "Group": "formulations.margin.problem",
    "InfeasibleBoxError": "core.errors",
    "Loss": "losses.loss",
    "MarginProblem": "formulations.margin.problem",
    "ModelFileError": "io.model_files.writer",
    "MomentProblem": "formulations.moment.problem",
    "MomentSet": "sets.base",
    "MomentSummary": "estimators.regression.moment_summary",
    "Moments": "moments.moments",
    "RidgeProblem": "formulations.ridge.problem",
    "RobustClassifier": "estimators.classification.classifier",
    "RobustGLM": "estimators.glm.estimator",
    "RobustImputer": "estimators.imputer",
    "RobustRegressor": "estimators.regression.regressor",
    "ScenarioProblem": "formulations.scenario.problem",
    "Solution": "core.solution",
    "TableError": "io.tables.options",
    "TableWarning": "io.tables.options",
    "Wasserstein": "sets.balls",
    "check_solver": "verification.check",
    "estimate_moments": "moments.estimate",
    "load": "io.model_files.reader",
    "multiple_impute": "imputation.multiple.impute",
    "pool": "inference.pooling",
    "read_table": "io.tables.read",
    "solve": "formulations.solve",
    "solver_suite": "verification.suite",
    "summarise": "estimators.regression.moment_summary",
    "verify": "verification.verify",
    "write_table": "io.tables.write",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("diagnostics", "reference"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    value = getattr(module, name)
    # Later uses then find the name without calling this function.
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__", "diagnostics", "reference"]
