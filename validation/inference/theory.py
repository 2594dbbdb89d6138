"""The coverage of the moment boxes, the consistency of the fit and the convergence of the solvers.

These use the studies of `rifle_cvx.diagnostics`. The rate of warnings about nonlinearity is measured too.
"""

import numpy as np

from rifle_cvx import diagnostics as dx
from rifle_cvx.moments.assumptions import nonlinearity_notes
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown, new_figure

CASES = {
    "normal, MCAR": (dx.normal_design(), dx.mcar),
    "t with 5 degrees of freedom, MCAR": (dx.normal_design(df=5), dx.mcar),
    "normal, MNAR": (dx.normal_design(), dx.mnar),
}

TARGETS = {
    "a + b": lambda a, b: a + b,
    "a + a²/2": lambda a, b: a + a**2 / 2,
    "ab": lambda a, b: a * b,
    "exp(a)": lambda a, b: np.exp(a),
}


def curve_warnings(datasets: Datasets, target: str, n: int, seed: int) -> Task:
    """Record whether nonlinearity is reported, for three normal predictors with 30% MCAR or MAR values."""
    # The noise has variance 1.
    X = dx.normal_design(3)(n, seed)
    table = np.column_stack([X, TARGETS[target](X[:, 0], X[:, 1]) + np.random.default_rng(seed).normal(size=n)])
    warned = {}
    for mechanism in (dx.mcar, dx.mar):
        incomplete = mechanism(table, 0.3, seed)
        warned[mechanism.__name__] = bool(nonlinearity_notes(incomplete, "abcy"))
    return warned


def level_coverage(datasets: Datasets, case: str, n: int, replications: int) -> Task:
    """Measure how often the 95% box covers all the moments at once, with a Monte Carlo interval."""
    options = {"radius": (), "level": 0.95, "estimator": None, "progress": False, "n_jobs": -1}
    design, mechanism = CASES[case]
    table = dx.coverage_study(design, mechanism, n=n, replications=replications, **options).table
    return table.set_index("measure").loc["simultaneous", ["estimate", "low", "high"]].to_dict()


def run(bench: Bench) -> str:
    """Report each study's tables, and save its figure."""
    sizes = bench.pick([200, 500, 2000], [50])
    count = bench.pick(1000, 2)
    tasks = grid(case=list(CASES)[:1], n=sizes, replications=[count])
    levels = bench.table(level_coverage, tasks + grid(case=list(CASES)[1:], n=sizes[-1:], replications=[count]))
    options = {"replications": bench.pick(200, 2), "progress": False, "n_jobs": bench.pick(-1, 1)}
    growing = {"n": bench.pick((250, 1000, 4000, 16000), (50, 100))}
    studies = {
        "coverage": dx.coverage_study(n=sizes[::2], radius=(0.25, 0.5, 1, 2, 3, 4), **options),
        "risk-bound": dx.coverage_study(n=sizes[:1], radius=(), level=0.95, **options),
        "consistency": dx.consistency_study(**growing, **options),
        "consistency-mar": dx.consistency_study(missing=dx.mar, **growing, **options),
        "convergence": dx.convergence_study(
            replications=bench.pick(20, 2), max_iter=bench.pick(1024, 8), progress=False
        ),
    }
    cases = grid(target=list(TARGETS), n=bench.pick([300, 2000], [100]))
    warning_rates = bench.means(curve_warnings, cases, bench.pick(200, 2))
    parts = [markdown(levels.set_index(["case", "n", "replications"])), markdown(warning_rates)]
    for name, study in studies.items():
        bench.save(study.plot(new_figure()), name)
        tables = [study.rates] if name == "convergence" else [study.table, study.rates]
        parts.append(f"{name}:")
        parts.extend(markdown(table.set_index(table.columns[0])) for table in tables if table is not None)
    return "\n\n".join(parts)
