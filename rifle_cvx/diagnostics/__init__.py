"""Statistics for judging a fit and the theory behind it, built on statsmodels."""

from rifle_cvx.diagnostics.consistency import consistency_study
from rifle_cvx.diagnostics.convergence import convergence_study
from rifle_cvx.diagnostics.coverage import coverage_study
from rifle_cvx.diagnostics.designs import Design, normal_design, nrmse, paper_design, quadratic_design
from rifle_cvx.diagnostics.inference import bootstrap_inference
from rifle_cvx.diagnostics.little import little_test
from rifle_cvx.diagnostics.missingness import mar, mcar, merged_studies, mnar
from rifle_cvx.diagnostics.pooling import pool
from rifle_cvx.diagnostics.study import Study

__all__ = [
    "Design",
    "Study",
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
    "pool",
    "quadratic_design",
]
