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
from validation.inference.draw_cases import CASES, Case, fit_line, fit_product, survey

M, BESIDE_MICE = 20, ["interaction", "curve", "clusters", "strata", "linear", "nhanes"]
# mice runs with its defaults, five tables among them.
_MICE_M, _BATCH = 5, 25
_MICE = """
set.seed({seed})
filled <- lapply(split(samples[-1], samples[[1]]), function(each) {{
  mice::complete(mice::mice(each, m = {m}, printFlag = FALSE), "long")[names(each)]
}})
give(filled = do.call(rbind, filled))
"""


def case_named(datasets: Datasets, name: str) -> Case:
    return survey(datasets.frame(name)) if name == "nhanes" else CASES[name]


def pooled_estimates(datasets: Datasets, case: str, method: str, replications: int) -> Task:
    """With several terms, the bias is the largest, and the coverage is the mean and the least."""
    chosen = case_named(datasets, case)

    def sample(n: int, rng: np.random.Generator | None, replication: int) -> pd.DataFrame:
        return chosen.table(n, np.random.default_rng([replication, 3]))

    @cache
    def from_mice(first: int) -> list[list[pd.DataFrame]]:
        """R starts slowly, so it takes several samples at once."""
        numbers = range(first, min(first + _BATCH, replications))
        samples = pd.concat([sample(chosen.n, None, each) for each in numbers], keys=numbers).reset_index(level=0)
        filled = run_r(_MICE.format(seed=first, m=_MICE_M), {"samples": samples})["filled"]
        from_mice.cache_clear()
        tables = [filled.iloc[start : start + chosen.n] for start in range(0, len(filled), chosen.n)]
        return [tables[start : start + _MICE_M] for start in range(0, len(tables), _MICE_M)]

    def pooled(table: pd.DataFrame, seed: int, replication: int) -> object:
        if method == "mice":
            return rc.pool(chosen.fit, from_mice(replication // _BATCH * _BATCH)[replication % _BATCH])
        return rc.pool(chosen.fit, rc.multiple_impute(table, M, random_state=seed, **chosen.options))

    study = dx.simulate(
        sample, {method: pooled}, truth=chosen.truth, n=chosen.n, replications=replications, progress=False
    )
    return _measures(study.table)


def unshrunk_on_a_curve(datasets: Datasets, case: str, method: str, replications: int) -> Task:
    def unshrunk(table: pd.DataFrame, seed: int) -> object:
        X, y = table[["x", "u"]], table["y"]
        model = rc.RobustRegressor(moments="pairwise", radius=0.0, ridge=0.1).fit(X, y)
        return dx.bootstrap_inference(model, X, y, n_boot=30, random_state=seed).unshrunk

    chosen, truth = CASES[case], {"x": CASES[case].truth[0]}
    study = dx.simulate(
        chosen.table, {method: unshrunk}, truth=truth, n=chosen.n, replications=replications, progress=False
    )
    return _measures(study.table)


def _measures(table: pd.DataFrame) -> Task:
    found = table.pivot(index="term", columns="measure", values="estimate")
    failures, found = found["failures"].max(), found.dropna(subset="bias")
    biases = found["bias"] / found["empirical_se"]
    return {
        "bias": found["bias"].iloc[0] if len(found) == 1 else np.nan,
        "bias / SD": biases.iloc[biases.abs().argmax()],
        "model SE / SD": (found["model_se"] / found["empirical_se"]).mean(),
        "coverage": found["coverage"].mean(),
        "least coverage": found["coverage"].min(),
        "failures": failures,
    }


def _null(n: int, rng: np.random.Generator, gaps: str) -> pd.DataFrame:
    """Only the first column matters."""
    X = dx.normal_design(3)(n, rng)
    table = pd.DataFrame(X, columns=[*"abc"]).assign(y=X[:, 0] + rng.normal(size=n))
    return getattr(dx, gaps)(table, 0.3, rng)


def joint_test(datasets: Datasets, case: str, replications: int) -> Task:
    """How often two true zeros are rejected together, at 5% and with 150 rows."""
    gaps, _, has_model = case.partition(" with ")
    fit, model, zeros = (fit_product, "y ~ a * b", [0, 2]) if has_model else (fit_line, None, [1, 2])

    def test(table: pd.DataFrame, seed: int) -> dict[str, float]:
        pooled = rc.pool(fit, rc.multiple_impute(table, M, model=model, random_state=seed))
        return {"rejected": float(pooled.wald_test(np.eye(4)[zeros]).pvalue < 0.05)}

    study = dx.simulate(partial(_null, gaps=gaps), {"D1": test}, n=150, replications=replications, progress=False)
    return {"rejected": study.estimates["estimate"].mean()}


def run(bench: Bench) -> str:
    count, names = [bench.pick(300, 2)], bench.pick([*CASES, "nhanes"], ["curve", "nhanes"])
    tasks = grid(case=names, method=["ours"], replications=count)
    if has_r("mice"):
        tasks += grid(case=bench.pick(BESIDE_MICE, ["curve"]), method=["mice"], replications=[bench.pick(200, 2)])
    tables = [
        bench.table(pooled_estimates, tasks),
        bench.table(unshrunk_on_a_curve, grid(case=["curve"], method=["unshrunk"], replications=count)),
    ]
    nulls = bench.pick(["mcar", "mar", "mcar with model="], ["mcar with model="])
    sizes = bench.table(joint_test, grid(case=nulls, replications=[bench.pick(1000, 2)]))
    parts = [pd.concat(tables).set_index(["case", "method"]), *([sizes.set_index("case")] if len(sizes) else [])]
    return "\n\n".join(map(markdown, parts))
