"""How often 95% uncertainty sets contain the true second moment.

The box is tried under MNAR with the sensitivity parameter gamma. The Frobenius and Wasserstein balls are tried
under MCAR.
"""

from functools import cache, lru_cache

import numpy as np
import pandas as pd
from scipy.linalg import sqrtm

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TRUTH = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
# Each value's probability of being missing. "sharp" takes the first column's largest squares at twice the overall odds,
# and the rest at half, which puts its variance at the very end of the range for gamma 2.
MECHANISMS = {
    "42% beyond one deviation, else 24%": lambda z: np.where(np.abs(z) > 1, 0.42, 0.24),
    "sharp": lambda z: np.where(np.abs(z) > 0.7648, 1 / 2, 1 / 5) * (np.arange(4) == 0),
}
NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
    "t5": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
}
SAMPLES = 200


@cache
def true_gamma(mechanism: str) -> float:
    """Return the largest ratio between a row's odds of lacking a pair and the overall odds, over a million rows."""
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), TRUTH, 10**6)
    p_observed = 1 - MECHANISMS[mechanism](rows)
    extremes = []
    for i, j in zip(*np.triu_indices(4), strict=True):
        p_pair = p_observed[:, i] if i == j else p_observed[:, i] * p_observed[:, j]
        if p_pair.min() < 1:
            odds_ratios = (1 / p_pair - 1) / (1 / p_pair.mean() - 1)
            extremes.append(max(odds_ratios.max(), 1 / odds_ratios.min()))
    return max(extremes)


@lru_cache(1)
def _mnar_tables(mechanism: str) -> list[np.ndarray]:
    """Draw all the samples from one random stream, and mask them by the mechanism."""
    rng = np.random.default_rng(1)
    tables = (rng.multivariate_normal(np.zeros(4), TRUTH, 3000) for _ in range(SAMPLES))
    return [np.where(rng.random(table.shape) < MECHANISMS[mechanism](table), np.nan, table) for table in tables]


def gamma_coverage(datasets: Datasets, mechanism: str, given: float | str, seed: int) -> Task:
    """Record whether the box contains the truth, at the given gamma or at the mechanism's "true" one."""
    gamma = true_gamma(mechanism) if given == "true" else given
    box = rc.estimate_moments(_mnar_tables(mechanism)[seed], gamma=gamma, random_state=seed).second_box(level=0.95)
    covered = (np.abs(TRUTH - box.center) <= box.half_width).all()
    return {"gamma": gamma, "covered": covered, "mean width": 2 * box.half_width.mean()}


@lru_cache(1)
def _noises(noise: str, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Draw every sample's independent columns, and the mask of its missing values."""
    rng = np.random.default_rng(2)
    return [(NOISES[noise](rng, (n, 4)), rng.random((n, 4)) < 0.3) for _ in range(SAMPLES)]


def round_coverage(datasets: Datasets, noise: str, correlation: float, n: int, method: str, seed: int) -> Task:
    """Record whether the Frobenius ball and the Wasserstein ball contain the truth, and their radii."""
    truth = correlation ** np.abs(np.subtract.outer(range(4), range(4)))
    root = sqrtm(truth)
    columns, missing = _noises(noise, n)[seed]
    moments = rc.estimate_moments(np.where(missing, np.nan, columns @ root), method=method, random_state=seed)
    ball = moments.second_ball(level=0.95)
    wasserstein = moments.second_wasserstein(level=0.95)
    # The Bures distance: d(A, B)² = tr(A + B) − 2 tr((B^½ A B^½)^½).
    cross_term = np.sqrt(np.linalg.eigvalsh(root @ wasserstein.center @ root).clip(0)).sum()
    distance = np.sqrt(np.trace(wasserstein.center + truth) - 2 * cross_term)
    return {
        "ball covered": np.linalg.norm(ball.center - truth) <= ball.radius,
        "ball radius": ball.radius,
        "Wasserstein covered": distance <= wasserstein.radius,
        "Wasserstein radius": wasserstein.radius,
    }


def run(bench: Bench) -> str:
    """Report the coverage of the boxes, and that of the balls."""
    samples = bench.pick(SAMPLES, 1)
    usual, sharp = MECHANISMS
    tasks = grid(mechanism=[usual], given=bench.pick([1.0, 1.5, "true"], ["true"]))
    boxes = bench.means(gamma_coverage, tasks + bench.pick(grid(mechanism=[sharp], given=["true"]), []), samples)
    tasks = grid(noise=bench.pick(NOISES, ["normal"]), correlation=[0.5], n=[300], method=["pairwise"])
    harder = grid(noise=["normal"], correlation=[0.999], n=[300], method=["pairwise"])
    balls = [bench.means(round_coverage, tasks + bench.pick(harder, []), samples)]
    if not bench.quick:
        em_tasks = grid(noise=["normal"], correlation=[0.5, 0.999], n=[300], method=["em"])
        balls.append(bench.means(round_coverage, em_tasks, 40))
    return "\n\n".join(map(markdown, [boxes, pd.concat(balls)]))
