"""Statistics for judging a fit and the theory behind it, built on statsmodels."""

from rifle_cvx.inference.bootstrap import bootstrap_inference
from rifle_cvx.inference.little import little_test
from rifle_cvx.inference.plots import plot_imputations
from rifle_cvx.inference.pooling import pool
from rifle_cvx.inference.tipping import tipping_point
from rifle_cvx.simulation.amputation import ampute
from rifle_cvx.simulation.consistency import consistency_study
from rifle_cvx.simulation.convergence import convergence_study
from rifle_cvx.simulation.coverage import coverage_study
from rifle_cvx.simulation.designs import Design, normal_design, nrmse, paper_design, quadratic_design
from rifle_cvx.simulation.missingness import mar, mcar, merged_studies, mnar
from rifle_cvx.simulation.runner.simulate import simulate
from rifle_cvx.simulation.runner.simulation import Simulation
from rifle_cvx.simulation.study import Study

__all__ = [
    "Design",
    "Simulation",
    "Study",
    "ampute",
    "bootstrap_inference",
    "consistency_study",
    "convergence_study",
    "coverage_study",
    "little_test",
    "mar",
    "mcar",
    "merged_studies",
    "mnar",
    "normal_design",
    "nrmse",
    "paper_design",
    "plot_imputations",
    "pool",
    "quadratic_design",
    "simulate",
    "tipping_point",
]
