"""`RobustGLM` against statsmodels on complete tables, and against the true model when predictors are MCAR."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

SLOPES = np.array([0.5, -0.3, 0.2, 0.4])
MISSING_RATE = 0.25
DESIGNS = ("independent", "correlated", "mixed")
# How the response is drawn, by loss or by noise. "fanning" is heteroscedastic, and "sharp" is chi-squared.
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
    """Draw four predictors and a response. The "mixed" design has a binary and a skewed predictor."""
    X = rng.normal(size=(rows, 4))
    if design != "independent":
        X = np.sqrt(0.6) * X + np.sqrt(0.4) * rng.normal(size=(rows, 1))
    if design == "mixed":
        X[:, 0] = np.sign(X[:, 0])
        X[:, 1] = 1.5 * np.exp(0.5 * X[:, 1]) - 1.5
    return X, TARGETS[target](X, rng).astype(float)


def mask_mcar(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a copy with values missing completely at random."""
    return np.where(rng.random(X.shape) < MISSING_RATE, np.nan, X)


def glm_agreement(datasets: Datasets, loss: str, design: str, seed: int) -> Task:
    """Measure the largest difference from statsmodels' coefficients on a complete table."""
    target = loss if loss in TARGETS else "exponential"
    X, y = sample(design, target, 1000, np.random.default_rng(seed))
    model = rc.RobustGLM(loss=loss).fit(X, y)
    families = {
        "poisson": sm.families.Poisson(),
        "logistic": sm.families.Binomial(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }
    with warnings.catch_warnings(action="ignore"):
        if loss in families:
            peer = sm.GLM(y, sm.add_constant(X), families[loss]).fit(tol=1e-12)
        else:
            peer = sm.QuantReg(y, sm.add_constant(X)).fit(0.1, p_tol=1e-10, max_iter=20_000)
    difference = np.abs(np.append(model.intercept_, model.coef_) - peer.params).max()
    return {"apart": difference, "optimal": model.solution_.status == "optimal"}


def glm_slopes(datasets: Datasets, loss: str, design: str, rows: int, seed: int) -> Task:
    """Measure the largest error of a slope, with and without missing values."""
    rng = np.random.default_rng(seed)
    X, y = sample(design, loss, rows, rng)
    model = rc.RobustGLM(loss=loss, random_state=seed).fit(mask_mcar(X, rng), y)
    complete_model = rc.RobustGLM(loss=loss, random_state=seed).fit(X, y)
    return {
        "error": np.abs(model.coef_ - SLOPES).max(),
        "without gaps": np.abs(complete_model.coef_ - SLOPES).max(),
        "optimal": model.solution_.status == "optimal",
    }


def glm_quantile(datasets: Datasets, noise: str, design: str, rows: int, seed: int) -> Task:
    """Measure the share of new responses below the fitted 10% quantile, in complete and in incomplete rows."""
    rng = np.random.default_rng(seed)
    X, y = sample(design, noise, rows, rng)
    model = rc.RobustGLM(loss="quantile:0.1", random_state=seed).fit(mask_mcar(X, rng), y)
    X_test, y_test = sample(design, noise, 50_000, rng)
    return {
        "below": np.mean(y_test < model.predict(X_test)),
        "with gaps": np.mean(y_test < model.predict(mask_mcar(X_test, rng))),
        "optimal": model.solution_.status == "optimal",
    }


def _summary(results: pd.DataFrame, by: str, style: str, measures: dict) -> str:
    """Tabulate by group the number of fits, the number certified optimal, and the named aggregations `measures`."""
    counts = {"fits": ("optimal", "size"), "optimal": ("optimal", lambda is_optimal: int(is_optimal.sum()))}
    return markdown(results.groupby([by], sort=False).agg(**counts, **measures), style)


def run(bench: Bench) -> str:
    """Report the agreement with statsmodels, the errors of the slopes, and the calibration of a quantile."""
    designs = bench.pick(DESIGNS, DESIGNS[2:])
    seeds = bench.pick(10, 1)
    rows = [bench.pick(3000, 300)]
    losses = ["poisson", "logistic", "gamma"]
    agreement = bench.seeded(glm_agreement, grid(loss=[*losses, "quantile:0.1"], design=designs), seeds)
    slope_losses = bench.pick([*losses, "huber"], losses[:1])
    slopes = bench.seeded(glm_slopes, grid(loss=slope_losses, rows=rows, design=designs), seeds)
    shares = bench.seeded(glm_quantile, grid(noise=bench.pick(NOISES, NOISES[:1]), rows=rows, design=designs), seeds)
    slope_measures = {
        "within 0.05": ("error", lambda errors: (errors <= 0.05).sum()),
        "median error": ("error", "median"),
        "largest": ("error", "max"),
        "median without gaps": ("without gaps", "median"),
    }
    share_measures = {
        "8–12% below": ("below", lambda below: below.between(0.08, 0.12).sum()),
        "mean": ("below", "mean"),
        "min": ("below", "min"),
        "max": ("below", "max"),
        "mean in rows with gaps": ("with gaps", "mean"),
    }
    tables = [
        _summary(agreement, "loss", ".0e", {"largest difference": ("apart", "max")}),
        _summary(slopes, "loss", ".3f", slope_measures),
        _summary(shares, "noise", ".3f", share_measures),
    ]
    return "\n\n".join(tables)
