"""How often 95% sets hold the true second moment: the box under gaps not at random, and the round sets."""

from functools import cache, lru_cache

import numpy as np
import pandas as pd
from scipy.linalg import sqrtm

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TRUTH = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
# Each cell's chance of going. "sharp" takes the first column's largest squares at twice the overall odds,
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
    """The largest ratio between a row's odds of lacking a pair and the overall odds, over a million rows."""
    kept = 1 - MECHANISMS[mechanism](np.random.default_rng(0).multivariate_normal(np.zeros(4), TRUTH, 10**6))
    pairs = (kept[:, i] * (kept[:, j] if i != j else 1) for i, j in zip(*np.triu_indices(4), strict=True))
    ratios = ((1 / seen - 1) / (1 / seen.mean() - 1) for seen in pairs if seen.min() < 1)
    return max(max(ratio.max(), 1 / ratio.min()) for ratio in ratios)


@lru_cache(1)
def _selective_tables(mechanism: str) -> list[np.ndarray]:
    rng = np.random.default_rng(1)
    tables = (rng.multivariate_normal(np.zeros(4), TRUTH, 3000) for _ in range(SAMPLES))
    return [np.where(rng.random(each.shape) < MECHANISMS[mechanism](each), np.nan, each) for each in tables]


def gamma_coverage(datasets: Datasets, mechanism: str, given: float | str, seed: int) -> Task:
    gamma = true_gamma(mechanism) if given == "true" else given
    box = rc.estimate_moments(_selective_tables(mechanism)[seed], gamma=gamma, random_state=seed).second_box(level=0.95)
    covered = (np.abs(TRUTH - box.center) <= box.half_width).all()
    return {"gamma": gamma, "covered": covered, "mean width": 2 * box.half_width.mean()}


@lru_cache(1)
def _noises(noise: str, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Independent columns, and which cells go."""
    rng = np.random.default_rng(2)
    return [(NOISES[noise](rng, (n, 4)), rng.random((n, 4)) < 0.3) for _ in range(SAMPLES)]


def round_coverage(datasets: Datasets, noise: str, correlation: float, n: int, method: str, seed: int) -> Task:
    truth = correlation ** np.abs(np.subtract.outer(range(4), range(4)))
    root, (columns, gaps) = sqrtm(truth), _noises(noise, n)[seed]
    moments = rc.estimate_moments(np.where(gaps, np.nan, columns @ root), method=method, random_state=seed)
    ball, cloud = moments.second_ball(level=0.95), moments.second_wasserstein(level=0.95)
    shared = np.sqrt(np.linalg.eigvalsh(root @ cloud.center @ root).clip(0)).sum()
    return {
        "ball covered": np.linalg.norm(ball.center - truth) <= ball.radius,
        "ball radius": ball.radius,
        "Wasserstein covered": np.sqrt(np.trace(cloud.center + truth) - 2 * shared) <= cloud.radius,
        "Wasserstein radius": cloud.radius,
    }


def run(bench: Bench) -> str:
    samples, (usual, sharp) = bench.pick(SAMPLES, 1), MECHANISMS
    tasks = grid(mechanism=[usual], given=bench.pick([1.0, 1.5, "true"], ["true"]))
    boxes = bench.means(gamma_coverage, tasks + bench.pick(grid(mechanism=[sharp], given=["true"]), []), samples)
    tasks = grid(noise=bench.pick(NOISES, ["normal"]), correlation=[0.5], n=[300], method=["pairwise"])
    harder = grid(noise=["normal"], correlation=[0.999], n=[300], method=["pairwise"])
    rounds = [bench.means(round_coverage, tasks + bench.pick(harder, []), samples)]
    if not bench.quick:
        rounds += [
            bench.means(round_coverage, grid(noise=["normal"], correlation=[0.5, 0.999], n=[300], method=["em"]), 40)
        ]
    return "\n\n".join(map(markdown, [boxes, pd.concat(rounds)]))
