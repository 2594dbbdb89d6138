"""Bias and coverage of `multiple_impute` and `pool` on the known hard cases, beside R's mice on the same samples."""

from functools import cache, partial

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.harness.rscript import has_r, run_r
from validation.inference.draw_cases import CASES, ImputationCase, fit_line, fit_product, survey

# The number of imputed data sets.
N_IMPUTATIONS = 20
# The cases on which mice runs too.
MICE_CASES = ["interaction", "curve", "clusters", "strata", "linear", "nhanes"]
# mice runs with its defaults, which include five imputed data sets.
_MICE_M = 5
# R starts slowly, so each call imputes this many samples. A larger batch holds more tables in memory.
_BATCH_SIZE = 25
_MICE = """
set.seed({seed})
imputed <- lapply(split(samples[-1], samples[[1]]), function(sample) {{
  mice::complete(mice::mice(sample, m = {m}, printFlag = FALSE), "long")[names(sample)]
}})
give(imputed = do.call(rbind, imputed))
"""


def case_named(datasets: Datasets, name: str) -> ImputationCase:
    """Return the named case. Only "nhanes" needs a data set."""
    return survey(datasets.frame(name)) if name == "nhanes" else CASES[name]


def pooled_estimates(datasets: Datasets, case: str, method: str, replications: int) -> Task:
    """Measure the bias and coverage of estimates pooled by Rubin's rules, after our imputation or mice's."""
    chosen = case_named(datasets, case)

    def sample(n: int, rng: np.random.Generator | None, replication: int) -> pd.DataFrame:
        return chosen.table(n, np.random.default_rng([replication, 3]))

    @cache
    def from_mice(first: int) -> list[list[pd.DataFrame]]:
        """Return mice's imputed data sets for each replication of the batch that starts at `first`."""
        numbers = range(first, min(first + _BATCH_SIZE, replications))
        incomplete = [sample(chosen.n, None, number) for number in numbers]
        samples = pd.concat(incomplete, keys=numbers).reset_index(level=0)
        imputed = run_r(_MICE.format(seed=first, m=_MICE_M), {"samples": samples})["imputed"]
        from_mice.cache_clear()  # Only the current batch stays in memory.
        tables = [imputed.iloc[start : start + chosen.n] for start in range(0, len(imputed), chosen.n)]
        return [tables[start : start + _MICE_M] for start in range(0, len(tables), _MICE_M)]

    def pooled(table: pd.DataFrame, seed: int, replication: int) -> object:
        if method == "mice":
            batch, position = divmod(replication, _BATCH_SIZE)
            return rc.pool(chosen.fit, from_mice(batch * _BATCH_SIZE)[position])
        return rc.pool(chosen.fit, rc.multiple_impute(table, N_IMPUTATIONS, random_state=seed, **chosen.options))

    study = dx.simulate(
        sample, {method: pooled}, truth=chosen.truth, n=chosen.n, replications=replications, progress=False
    )
    return _measures(study.table)


def unshrunk_on_a_curve(datasets: Datasets, case: str, method: str, replications: int) -> Task:
    """Measure the bias and coverage of the bootstrap's unshrunk slope when the response is nonlinear."""

    def unshrunk(table: pd.DataFrame, seed: int) -> object:
        X, y = table[["x", "u"]], table["y"]
        model = rc.RobustRegressor(moments="pairwise", radius=0.0, ridge=0.1).fit(X, y)
        return dx.bootstrap_inference(model, X, y, n_boot=30, random_state=seed).unshrunk

    chosen = CASES[case]
    truth = {"x": chosen.truth[0]}
    study = dx.simulate(
        chosen.table, {method: unshrunk}, truth=truth, n=chosen.n, replications=replications, progress=False
    )
    return _measures(study.table)


def _measures(table: pd.DataFrame) -> Task:
    """Summarise a simulation over its terms: the largest standardised bias, and the mean and least coverage."""
    by_term = table.pivot(index="term", columns="measure", values="estimate")
    failures = by_term["failures"].max()
    by_term = by_term.dropna(subset="bias")
    biases = by_term["bias"] / by_term["empirical_se"]
    return {
        "bias": by_term["bias"].iloc[0] if len(by_term) == 1 else np.nan,
        "bias / SD": biases.iloc[biases.abs().argmax()],
        "model SE / SD": (by_term["model_se"] / by_term["empirical_se"]).mean(),
        "coverage": by_term["coverage"].mean(),
        "least coverage": by_term["coverage"].min(),
        "failures": failures,
    }


def _null(n: int, rng: np.random.Generator, mechanism: str) -> pd.DataFrame:
    """Draw three predictors of which only the first affects y, and mask 30% by the named mechanism."""
    X = dx.normal_design(3)(n, rng)
    table = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=X[:, 0] + rng.normal(size=n))
    return getattr(dx, mechanism)(table, 0.3, rng)


def joint_test(datasets: Datasets, case: str, replications: int) -> Task:
    """Measure how often the pooled Wald test (D1) rejects two true zeros, at the 5% level with 150 rows."""
    mechanism, _, has_model = case.partition(" with ")
    if has_model:
        fit = fit_product
        model = "y ~ a * b"
        zeros = [0, 2]  # The coefficients of ab and b.
    else:
        fit = fit_line
        model = None
        zeros = [1, 2]  # The coefficients of b and c.

    def test(table: pd.DataFrame, seed: int) -> dict[str, float]:
        pooled = rc.pool(fit, rc.multiple_impute(table, N_IMPUTATIONS, model=model, random_state=seed))
        return {"rejected": float(pooled.wald_test(np.eye(4)[zeros]).pvalue < 0.05)}

    study = dx.simulate(
        partial(_null, mechanism=mechanism), {"D1": test}, n=150, replications=replications, progress=False
    )
    return {"rejected": study.estimates["estimate"].mean()}


def run(bench: Bench) -> str:
    """Report the bias and coverage in each case, and the size of the joint test."""
    count = [bench.pick(300, 2)]
    names = bench.pick([*CASES, "nhanes"], ["curve", "nhanes"])
    tasks = grid(case=names, method=["ours"], replications=count)
    if has_r("mice"):
        tasks += grid(case=bench.pick(MICE_CASES, ["curve"]), method=["mice"], replications=[bench.pick(200, 2)])
    tables = [
        bench.table(pooled_estimates, tasks),
        bench.table(unshrunk_on_a_curve, grid(case=["curve"], method=["unshrunk"], replications=count)),
    ]
    nulls = bench.pick(["mcar", "mar", "mcar with model="], ["mcar with model="])
    sizes = bench.table(joint_test, grid(case=nulls, replications=[bench.pick(1000, 2)]))
    parts = [pd.concat(tables).set_index(["case", "method"])]
    if len(sizes):
        parts.append(sizes.set_index("case"))
    return "\n\n".join(map(markdown, parts))
