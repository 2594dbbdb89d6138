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
from rifle_cvx.cli.pool import document
from rifle_cvx.cli.stacked import unstacked
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.harness.rscript import has_r, run_r

TOLERANCE = 1e-6


class Case(NamedTuple):
    """`data` is one of mice's tables, or None for a simulated one. A `settled` logistic fit is run to convergence."""

    data: str | None
    formula: str
    nested: str
    family: str = "gaussian"
    settled: bool = False


CASES = {
    "nhanes": Case("nhanes", "chl ~ age + bmi + hyp", "chl ~ age"),
    "nhanes2 with factors": Case("nhanes2", "chl ~ age + bmi + hyp", "chl ~ bmi"),
    "airquality and one term": Case("airquality", "Ozone ~ Solar.R + Wind + I(Temp^2)", "Ozone ~ Wind + I(Temp^2)"),
    "interaction": Case(None, "y ~ a * b + arm", "y ~ a"),
    "logistic run to convergence": Case(None, "event ~ a + b + arm", "event ~ a", "binomial", settled=True),
    "logistic as statsmodels stops": Case(None, "event ~ a + b + arm", "event ~ a", "binomial"),
    "counts": Case(None, "count ~ a + b", "count ~ 1", "poisson"),
}

_IMPUTE = """
library(mice)
imp <- mice({data}, m = {m}, seed = 1, printFlag = FALSE)
write.csv(complete(imp, "long", include = TRUE), "{path}", row.names = FALSE)
"""
# as.mids keeps only the original and the fills, so the tables that it gives back show what it understood.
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
_THEIRS = {"estimate": "estimate", "std_error": "std.error", "df": "df", "fmi": "fmi", "pvalue": "p.value"}


def _simulated(n: int = 150) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    a, b = dx.normal_design(2)(n, rng).T
    columns = {"a": a, "b": b, "arm": rng.choice(["high", "low", "none"], n), "y": a + a * b / 4 + rng.normal(size=n)}
    outcomes = {"event": np.where(rng.logistic(size=n) < a, "yes", "no"), "count": rng.poisson(np.exp(a / 2))}
    return dx.mcar(pd.DataFrame(columns | outcomes), 0.2)


def _command(*words: object) -> str:
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.output)
    return result.stdout


def _write_stacked(case: Case, imputer: str, m: int, path: Path) -> None:
    table = _simulated() if case.data is None else run_r(f"library(mice); give(table = {case.data})")["table"]
    if imputer == "mice":
        run_r(_IMPUTE.format(data="gappy", m=m, path=path.as_posix()), {"gappy": table})
    else:
        table.to_csv(path.with_name("gappy.csv"), index=False)
        _command("impute", path.with_name("gappy.csv"), "-m", m, "-o", path)


def _settled(case: Case, path: Path) -> Task:
    """statsmodels' GLM stops where its standard errors have about six digits, which would hide the pooling's own."""
    tables = [each.assign(event=1 * (each["event"] == "yes")) for each in unstacked(rc.read_table(path), ".imp")]

    def fit(formula: str, table: pd.DataFrame):
        model = smf.glm(formula, table, family=sm.families.Binomial())
        return model.fit(start_params=model.fit().params, use_t=True)

    full, nested = (rc.pool(partial(fit, formula), tables) for formula in (case.formula, case.nested))
    return document(full, {case.nested: full.compare(nested)}, 0.05)


def _term(name: str) -> str:
    """Ours and R's names for a term, without their punctuation."""
    return "".join(filter(str.isalnum, name.replace("[T.", "").replace("Q('", "")))


def differences(datasets: Datasets, case: str, imputer: str, m: int) -> Task:
    """The largest relative difference of each quantity."""
    chosen = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        _write_stacked(chosen, imputer, m, path)
        flags = ["--formula", chosen.formula, "--compare", chosen.nested, "--family", chosen.family, "--use-t"]
        ours = _settled(chosen, path) if chosen.settled else json.loads(_command("pool", path, *flags, "--json"))
        fit = "lm(formula, table)" if chosen.family == "gaussian" else _GLM.format(chosen.family)
        theirs = run_r(_POOL.format(path=path.as_posix(), m=m, fit=fit, **chosen._asdict()))
    terms = pd.DataFrame(ours["terms"]).T.rename(index=_term)
    pooled = theirs["pooled"].set_index("term").rename(index=_term).loc[terms.index]
    found = {name: np.abs(terms[name] / pooled[column] - 1).max(skipna=False) for name, column in _THEIRS.items()}
    (test,) = ours["tests"].values()
    apart = np.abs(
        [test[part] for part in ("statistic", "df_num", "df_denom", "pvalue")] / theirs["test"].iloc[0, :4] - 1
    )
    found |= {"D1": apart.iloc[0], "D1's df": apart.iloc[1:3].max(skipna=False), "D1's p": apart.iloc[3]}
    agrees = all(each <= TOLERANCE for each in found.values())
    return found | {"within 1e-6": agrees, "as.mids gives it back": bool(theirs["same"].iloc[0, 0])}


def run(bench: Bench) -> str:
    if not has_r("mice", "mitml", "nnet"):
        return markdown(pd.DataFrame({"state": ["not installed"]}, pd.Index(["mice, mitml and nnet"], name="needs")))
    cases = bench.pick(list(CASES), ["nhanes2 with factors"])
    tasks = grid(case=cases, imputer=bench.pick(["ours", "mice"], ["ours"]), m=bench.pick([5, 20], [5]))
    return markdown(bench.table(differences, tasks).set_index(["case", "imputer", "m"]), ".0e")
