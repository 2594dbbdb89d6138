"""Pooling beside R's mice, on the same completed tables, and stacked files passed in both directions.

It needs Debian's r-cran-mice, with r-cran-mitml for D1 and r-cran-nnet to impute factors.
"""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx.cli import main
from rifle_cvx.cli.pool import pooled_document
from rifle_cvx.cli.stacked import unstack_imputations
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.harness.rscript import has_r, run_r

TOLERANCE = 1e-6


class PoolingCase(NamedTuple):
    """An analysis to pool, and a `nested` formula to test it against.

    `data` names one of mice's tables, or is None for a simulated one. A `converged` logistic fit is run to convergence.
    """

    data: str | None
    formula: str
    nested: str
    family: str = "gaussian"
    converged: bool = False


CASES = {
    "nhanes": PoolingCase("nhanes", "chl ~ age + bmi + hyp", "chl ~ age"),
    "nhanes2 with factors": PoolingCase("nhanes2", "chl ~ age + bmi + hyp", "chl ~ bmi"),
    "airquality and one term": PoolingCase(
        "airquality", "Ozone ~ Solar.R + Wind + I(Temp^2)", "Ozone ~ Wind + I(Temp^2)"
    ),
    "interaction": PoolingCase(None, "y ~ a * b + arm", "y ~ a"),
    "logistic run to convergence": PoolingCase(None, "event ~ a + b + arm", "event ~ a", "binomial", converged=True),
    "logistic as statsmodels stops": PoolingCase(None, "event ~ a + b + arm", "event ~ a", "binomial"),
    "counts": PoolingCase(None, "count ~ a + b", "count ~ 1", "poisson"),
}

_IMPUTE = """
library(mice)
imp <- mice({data}, m = {m}, seed = 1, printFlag = FALSE)
write.csv(complete(imp, "long", include = TRUE), "{path}", row.names = FALSE)
"""
# as.mids keeps only the original and the imputed values, so the tables that it gives back show what it understood.
_POOL = """
library(mice)
long <- read.csv("{path}", stringsAsFactors = TRUE)
imp <- as.mids(long)
back <- complete(imp, "long", include = TRUE)
fit <- function(formula) as.mira(lapply(complete(imp, "all"), function(table) {fit}))
full <- fit({formula})
pooled <- summary(pool(full), type = "all")
same <- imp$m == {m} && isTRUE(all.equal(back[-2], long[-2], check.attributes = FALSE, tolerance = 0))
give(pooled = pooled, test = D1(full, fit({nested}))$result, same = data.frame(same))
"""
# R stops its iterations early by default, and takes the covariance from the weights before the last step.
_GLM = "glm(formula, {0}, table, start = coef(glm(formula, {0}, table, control = list(epsilon = 1e-14))))"
# The name of mice's column for each of our pooled quantities.
_MICE_COLUMNS = {"estimate": "estimate", "std_error": "std.error", "df": "df", "fmi": "fmi", "pvalue": "p.value"}


def _simulated(n: int = 150) -> pd.DataFrame:
    """Draw a table with a continuous, a binary and a count outcome, and 20% of its values MCAR."""
    rng = np.random.default_rng(0)
    a, b = dx.normal_design(2)(n, rng).T
    columns = {"a": a, "b": b, "arm": rng.choice(["high", "low", "none"], n), "y": a + a * b / 4 + rng.normal(size=n)}
    outcomes = {"event": np.where(rng.logistic(size=n) < a, "yes", "no"), "count": rng.poisson(np.exp(a / 2))}
    return dx.mcar(pd.DataFrame(columns | outcomes), 0.2)


def _command(*words: object) -> str:
    """Run the `rifle-cvx` command in this process, and return its standard output."""
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.output)
    return result.stdout


def _write_stacked(case: PoolingCase, imputer: str, m: int, path: Path) -> None:
    """Write `m` imputed data sets to `path` in mice's long format, imputed by mice or by our command."""
    table = _simulated() if case.data is None else run_r(f"library(mice); give(table = {case.data})")["table"]
    if imputer == "mice":
        run_r(_IMPUTE.format(data="incomplete", m=m, path=path.as_posix()), {"incomplete": table})
    else:
        table.to_csv(path.with_name("incomplete.csv"), index=False)
        _command("impute", path.with_name("incomplete.csv"), "-m", m, "-o", path)


def _pool_converged_fits(case: PoolingCase, path: Path) -> Task:
    """Pool logistic fits that are restarted from their own solution.

    statsmodels' GLM stops where its standard errors have about six digits, which would hide the pooling's accuracy.
    """
    imputed = unstack_imputations(rc.read_table(path), ".imp")
    tables = [table.assign(event=(table["event"] == "yes").astype(int)) for table in imputed]

    def fit(formula: str, table: pd.DataFrame) -> object:
        model = smf.glm(formula, table, family=sm.families.Binomial())
        return model.fit(start_params=model.fit().params, use_t=True)

    full = rc.pool(partial(fit, case.formula), tables)
    nested = rc.pool(partial(fit, case.nested), tables)
    return pooled_document(full, {case.nested: full.compare(nested)}, 0.05)


def _term(name: str) -> str:
    """Strip a term's name of punctuation, so that ours and R's agree."""
    return "".join(filter(str.isalnum, name.replace("[T.", "").replace("Q('", "")))


def _relative_differences(ours: Task, theirs: dict[str, pd.DataFrame]) -> Task:
    """Return the largest relative difference from mice in each pooled quantity, and in the D1 test."""
    terms = pd.DataFrame(ours["terms"]).T.rename(index=_term)
    pooled = theirs["pooled"].set_index("term").rename(index=_term).loc[terms.index]
    result = {}
    for name, mice_name in _MICE_COLUMNS.items():
        result[name] = np.abs(terms[name] / pooled[mice_name] - 1).max(skipna=False)
    (test,) = ours["tests"].values()
    parts = ["statistic", "df_num", "df_denom", "pvalue"]
    mice_test = theirs["test"].iloc[0, :4].set_axis(parts)
    test_differences = np.abs([test[part] for part in parts] / mice_test - 1)
    result["D1"] = test_differences["statistic"]
    result["D1's df"] = test_differences[["df_num", "df_denom"]].max(skipna=False)
    result["D1's p"] = test_differences["pvalue"]
    return result


def differences(datasets: Datasets, case: str, imputer: str, m: int) -> Task:
    """Pool one stacked file here and in mice, and measure how far the results differ."""
    chosen = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        _write_stacked(chosen, imputer, m, path)
        if chosen.converged:
            ours = _pool_converged_fits(chosen, path)
        else:
            flags = ["--formula", chosen.formula, "--compare", chosen.nested, "--family", chosen.family, "--use-t"]
            ours = json.loads(_command("pool", path, *flags, "--json"))
        fit = "lm(formula, table)" if chosen.family == "gaussian" else _GLM.format(chosen.family)
        theirs = run_r(_POOL.format(path=path.as_posix(), m=m, fit=fit, formula=chosen.formula, nested=chosen.nested))
    result = _relative_differences(ours, theirs)
    agrees = all(difference <= TOLERANCE for difference in result.values())
    return result | {"within 1e-6": agrees, "as.mids gives it back": bool(theirs["same"].iloc[0, 0])}


def run(bench: Bench) -> str:
    """Report the differences from mice, or the R packages that are needed."""
    if not has_r("mice", "mitml", "nnet"):
        return markdown(pd.DataFrame({"state": ["not installed"]}, pd.Index(["mice, mitml and nnet"], name="needs")))
    cases = bench.pick(list(CASES), ["nhanes2 with factors"])
    tasks = grid(case=cases, imputer=bench.pick(["ours", "mice"], ["ours"]), m=bench.pick([5, 20], [5]))
    return markdown(bench.table(differences, tasks).set_index(["case", "imputer", "m"]), ".0e")
