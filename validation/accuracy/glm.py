"""`RobustGLM` against statsmodels on complete tables, and against the truth on tables with gaps."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

SLOPES, MISSING = np.array([0.5, -0.3, 0.2, 0.4]), 0.25
DESIGNS = ("independent", "correlated", "mixed")
TARGETS = {
    "poisson": lambda X, rng: rng.poisson(np.exp(X @ SLOPES + 0.5)),
    "logistic": lambda X, rng: rng.random(len(X)) < expit(X @ SLOPES),
    "gamma": lambda X, rng: np.exp(X @ SLOPES) * rng.gamma(2, size=len(X)),
    "huber": lambda X, rng: X @ SLOPES + rng.normal(0, 0.5, len(X)) + 100 * (rng.random(len(X)) < 0.1),
    "exponential": lambda X, rng: 2 * X @ SLOPES + rng.exponential(size=len(X)),
    "lognormal": lambda X, rng: 2 * X @ SLOPES + rng.lognormal(size=len(X)),
    "fanning": lambda X, rng: 2 * X @ SLOPES + np.exp(0.3 * X[:, 3]) * rng.exponential(size=len(X)),
    "sharp": lambda X, rng: 3 * X @ SLOPES + rng.chisquare(1, len(X)),
}
NOISES = ("exponential", "lognormal", "fanning", "sharp")


def sample(design: str, target: str, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(rows, 4))
    if design != "independent":
        X = np.sqrt(0.6) * X + np.sqrt(0.4) * rng.normal(size=(rows, 1))
    if design == "mixed":
        X[:, 0], X[:, 1] = np.sign(X[:, 0]), 1.5 * np.exp(0.5 * X[:, 1]) - 1.5
    return X, TARGETS[target](X, rng).astype(float)


def with_gaps(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(X.shape) < MISSING, np.nan, X)


def glm_agreement(datasets: Datasets, loss: str, design: str, seed: int) -> Task:
    X, y = sample(design, loss if loss in TARGETS else "exponential", 1000, np.random.default_rng(seed))
    model, kinds = rc.RobustGLM(loss=loss).fit(X, y), sm.families
    family = {"poisson": kinds.Poisson(), "logistic": kinds.Binomial(), "gamma": kinds.Gamma(kinds.links.Log())}
    with warnings.catch_warnings(action="ignore"):
        if loss in family:
            peer = sm.GLM(y, sm.add_constant(X), family[loss]).fit(tol=1e-12)
        else:
            peer = sm.QuantReg(y, sm.add_constant(X)).fit(0.1, p_tol=1e-10, max_iter=20_000)
    apart = np.abs(np.append(model.intercept_, model.coef_) - peer.params).max()
    return {"apart": apart, "optimal": model.solution_.status == "optimal"}


def glm_slopes(datasets: Datasets, loss: str, design: str, rows: int, seed: int) -> Task:
    rng = np.random.default_rng(seed)
    X, y = sample(design, loss, rows, rng)
    model, whole = (rc.RobustGLM(loss=loss, random_state=seed).fit(each, y) for each in (with_gaps(X, rng), X))
    errors = {name: np.abs(each.coef_ - SLOPES).max() for name, each in (("error", model), ("without gaps", whole))}
    return errors | {"optimal": model.solution_.status == "optimal"}


def glm_quantile(datasets: Datasets, noise: str, design: str, rows: int, seed: int) -> Task:
    rng = np.random.default_rng(seed)
    X, y = sample(design, noise, rows, rng)
    model = rc.RobustGLM(loss="quantile:0.1", random_state=seed).fit(with_gaps(X, rng), y)
    X, y = sample(design, noise, 50_000, rng)
    below = {"below": np.mean(y < model.predict(X)), "with gaps": np.mean(y < model.predict(with_gaps(X, rng)))}
    return below | {"optimal": model.solution_.status == "optimal"}


def _table(found: pd.DataFrame, by: list[str], style: str, **measures: tuple[str, object]) -> str:
    counts = {"fits": ("optimal", "size"), "optimal": ("optimal", lambda each: int(each.sum()))}
    return markdown(found.groupby(by, sort=False).agg(**counts, **measures), style)


def run(bench: Bench) -> str:
    designs, seeds = bench.pick(DESIGNS, DESIGNS[2:]), bench.pick(10, 1)
    rows, losses = [bench.pick(3000, 300)], ["poisson", "logistic", "gamma"]
    agreement = bench.seeded(glm_agreement, grid(loss=[*losses, "quantile:0.1"], design=designs), seeds)
    slopes = bench.seeded(
        glm_slopes, grid(loss=bench.pick([*losses, "huber"], losses[:1]), rows=rows, design=designs), seeds
    )
    shares = bench.seeded(glm_quantile, grid(noise=bench.pick(NOISES, NOISES[:1]), rows=rows, design=designs), seeds)
    of_slopes = {
        "within 0.05": ("error", lambda errors: (errors <= 0.05).sum()),
        "median error": ("error", "median"),
        "largest": ("error", "max"),
        "median without gaps": ("without gaps", "median"),
    }
    of_shares = {
        "8–12% below": ("below", lambda below: below.between(0.08, 0.12).sum()),
        **{name: ("below", name) for name in ("mean", "min", "max")},
        "mean in rows with gaps": ("with gaps", "mean"),
    }
    return "\n\n".join(
        [
            _table(agreement, ["loss"], ".0e", **{"largest difference": ("apart", "max")}),
            _table(slopes, ["loss"], ".3f", **of_slopes),
            _table(shares, ["noise"], ".3f", **of_shares),
        ]
    )
