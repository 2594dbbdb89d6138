"""Planted margin problems: each is built around a chosen optimum, with its expected loss in high precision.

F(m, s) is the expected loss of a margin or residual with mean m and standard deviation s. That variable is normal,
except for the losses named "any ...", which take the worst distribution with those two moments. A generator chooses θ,
and then solves the stationarity conditions for the problem's data.

The optimum is stationary up to rounding, so its loss is the least to about twice as many digits as a double has.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from mpmath import MPContext
from scipy.optimize import brentq

import rifle_cvx as rc
from rifle_cvx._utils.simplex import worst_case_simplex_weights
from validation.certificates.planted import PlantedProblem, magnitude

mp = MPContext()
mp.dps = 60
# Converts an array of floats to numbers of 60 digits.
precise = np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1)
Number = mp.mpf
# F(m, s).
Formula = Callable[[Number, Number], Number]


def _positive_part(x: Number, s: Number, power: int = 1) -> Number:
    """Return E (x + s·z)₊ to the first or second power, for a standard normal z."""
    if abs(x) >= 1e3 * s:
        # So far out, the normal tail is below the working precision.
        if x <= 0:
            return 0
        return x if power == 1 else x * x + s * s
    probability = mp.ncdf(x / s)
    density_term = s * mp.npdf(x / s)
    if power == 1:
        return x * probability + density_term
    return (x * x + s * s) * probability + x * density_term


def _long_double(x: Number) -> np.longdouble:
    """Convert through two doubles, since one would lose the extra digits."""
    return np.longdouble(float(x)) + np.longdouble(float(x - float(x)))


def _worst_positive_part(x: Number, s: Number) -> Number:
    """Return the largest E u₊ over all distributions of u with mean x and standard deviation s (Scarf's bound)."""
    return (x + mp.sqrt(x * x + s * s)) / 2


def _expected_logistic(m: Number, s: Number) -> Number:
    """Return the expected logistic loss by the trapezoid rule.

    The rule converges geometrically here. In long doubles it has about 18 digits.
    """
    m = _long_double(m)
    s = _long_double(s)
    step = np.longdouble(0.25) / max(s, 1)
    z = np.arange(-int(14 / step), int(14 / step)) * step
    masses = np.exp(-z * z / 2)
    value = (np.logaddexp(np.longdouble(0), -m - s * z) * masses).sum() / masses.sum()
    return mp.mpf(float(value)) + float(value - float(value))


def _expected_power(m: Number, s: Number) -> Number:
    """Return E |m + s·z|^1.5, by the confluent hypergeometric function."""
    return s**1.5 * 2**0.75 * mp.gamma(1.25) / mp.sqrt(mp.pi) * mp.hyp1f1(-0.75, 0.5, -m * m / (2 * s * s))


MARGIN_FORMULAS: dict[str, Formula] = {
    "logistic": _expected_logistic,
    "hinge": lambda m, s: _positive_part(1 - m, s),
    "squared-hinge": lambda m, s: _positive_part(1 - m, s, 2),
    "exponential": lambda m, s: mp.exp(s * s / 2 - m),
    "any hinge": lambda m, s: _worst_positive_part(1 - m, s),
}
RESIDUAL_FORMULAS: dict[str, Formula] = {
    "squared": lambda m, s: m * m + s * s,
    "absolute": lambda m, s: 2 * _positive_part(m, s) - m,
    "quantile:0.875": lambda m, s: _positive_part(m, s) - m / 8,
    "huber": lambda m, s: m * m + s * s - _positive_part(m - 1, s, 2) - _positive_part(-m - 1, s, 2),
    "power": _expected_power,
    "any quantile:0.875": lambda m, s: _worst_positive_part(m, s) - m / 8,
}
FORMULAS = MARGIN_FORMULAS | RESIDUAL_FORMULAS


@cache
def _loss_options(name: str) -> dict[str, object]:
    """Return the arguments of `MarginProblem` that give the named loss."""
    declared = {"exponential": lambda u: cp.exp(-u), "power": lambda u: cp.power(cp.abs(u), 1.5)}
    loss = rc.Loss(name, declared[name]) if name in declared else rc.Loss.named(name.removeprefix("any "))
    return {"loss": loss, "distribution": "any" if name.startswith("any") else "normal"}


def _value_and_slopes(formula: Formula, m: float, s: float) -> np.ndarray:
    """Return F, ∂F/∂m and ∂F/∂s, the last two by central differences."""
    m = mp.mpf(m)
    s = mp.mpf(s)
    # The logistic formula has fewer digits, so it needs a longer step.
    h = s * (1e-6 if formula is _expected_logistic else 1e-12)
    mean_slope = (formula(m + h, s) - formula(m - h, s)) / (2 * h)
    deviation_slope = (formula(m, s + h) - formula(m, s - h)) / (2 * h)
    return np.array([formula(m, s), mean_slope, deviation_slope], dtype=float)


def _variances(group: rc.Group, v: np.ndarray) -> list[Number]:
    """Return v'Σv for each of a group's covariance matrices, or its maximum over the group's box."""
    covariance = group.covariance
    if isinstance(covariance, rc.Box):
        # Every corner of a box here is PSD, so the worst variance is at one.
        return [v @ precise(covariance.center) @ v + abs(v) @ precise(covariance.half_width) @ abs(v)]
    return [v @ precise(matrix) @ v for matrix in covariance.matrices]


def _smoothed_maximum(risks: list[Number], delta: float) -> Number:
    """Return the maximum of p·risks − δ‖p‖² over the simplex. The risks are in descending order."""
    if not delta:
        return risks[0]
    level = max((sum(risks[:k]) - 2 * delta) / k for k in range(1, len(risks) + 1))
    return level + sum(max(risk - level, 0) ** 2 for risk in risks) / (4 * delta)


def true_objective(problem: rc.MarginProblem, formula: Formula, theta: np.ndarray) -> Fraction:
    """Return the problem's worst-case objective at θ in high precision, without the package's own evaluation."""
    w = precise(theta[:-1])
    v = np.append(w, -1) if problem.residual else w
    total = 0
    for group, sign in zip(problem.groups, problem.signs, strict=True):
        center = float(sign) * (precise(group.mean.center) @ v + theta[-1])
        half_width = precise(group.mean.half_width) @ abs(v)
        # A loss of the margin falls, so its worst mean is the lowest. A residual's may be at either end.
        means = {center - half_width, center + half_width} if problem.residual else {center - half_width}
        variances = _variances(group, v)
        if not problem.smoothing:
            variances = [max(variances)]
        deviations = [mp.sqrt(variance) for variance in variances]
        risks = [group.weight * max(formula(m, s) for m in means) for s in deviations]
        total += _smoothed_maximum(sorted(risks, reverse=True), problem.smoothing)
    total += problem.ridge * (w @ w) + problem.l1 * abs(w).sum()
    return Fraction(mp.nstr(total, 50))


def _rescaled_group(group: rc.Group, units: np.ndarray, weight_factor: float) -> rc.Group:
    """Multiply a group's columns by `units`, and its weight by `weight_factor`."""
    products = np.outer(units, units)
    if isinstance(group.covariance, rc.Box):
        covariance = rc.Box(group.covariance.center * products, group.covariance.half_width * products)
    else:
        covariance = group.covariance.matrices * products
    mean = rc.Box(group.mean.center * units, group.mean.half_width * units)
    return rc.Group(mean, covariance, weight=weight_factor * group.weight, sign=group.sign)


def _in_random_units(
    rng: np.random.Generator, name: str, groups: list[rc.Group], theta: np.ndarray, **terms: float
) -> PlantedProblem:
    """Build the problem with its objective multiplied by a random k, and its predictors by a random c."""
    k = magnitude(rng)
    c = magnitude(rng)
    is_residual = name in RESIDUAL_FORMULAS
    units = np.full(len(theta) - 1, c)
    if is_residual:
        units = np.append(units, 1.0)  # The target keeps its unit.
    groups = [_rescaled_group(group, units, k) for group in groups]
    factors = {"ridge": k * c * c, "l1": k * c, "smoothing": k, "lower": 1 / c}
    scaled_terms = {key: value * factors[key] for key, value in terms.items()}
    problem = rc.MarginProblem(groups, residual=is_residual, **scaled_terms, **_loss_options(name))
    loss = partial(true_objective, problem, FORMULAS[name])
    theta = np.append(theta[:-1] / c, theta[-1])
    optimum = loss(theta)
    size = float(optimum) + sum(problem.smoothing / group.count for group in groups)
    return PlantedProblem(problem, theta, optimum, size, loss)


def _covariance(rng: np.random.Generator, d: int, digits: float) -> np.ndarray:
    """Draw a covariance matrix with the condition number 10^digits."""
    axes, _ = np.linalg.qr(rng.normal(size=(d, d)))
    root = axes * np.geomspace(1, 10 ** (-digits / 2), d)
    return root @ root.T


def _set_with_worst_case(
    rng: np.random.Generator, worst: np.ndarray, v: np.ndarray, boxed: bool
) -> rc.Box | np.ndarray:
    """Return a box, or a stack of multiples of `worst`, in which `worst` gives v the greatest variance."""
    if not boxed:
        return worst * np.append(1.0, rng.uniform(0.5, 1, rng.integers(3)))[:, None, None]
    deviations = np.sqrt(worst.diagonal())
    products = np.outer(deviations, deviations)
    # The correlations' least eigenvalue limits the width, so that every corner is PSD.
    width = products * np.linalg.eigvalsh(worst / products)[0] / (3 * len(v))
    return rc.Box(worst - width * np.outer(np.sign(v), np.sign(v)), width)


def _coefficients(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw coefficients w, some of which are 0, and a subgradient of ‖w‖₁."""
    w = rng.normal(size=d) * np.append(1, rng.random(d - 1) < 0.7)
    return w, np.where(w == 0, rng.uniform(-1, 1, d), np.sign(w))


class _BalancedClass(NamedTuple):
    """The class weight at which the risk has the slope −1 in the mean margin, and its slope in the deviation there."""

    weight: float
    deviation_slope: float


def _balance_class(
    formula: Formula, mean: float, deviation: float, ratios: np.ndarray, smoothing: float
) -> _BalancedClass | None:
    """Weight a class whose covariances give the deviations `deviation * ratios`. Return None if its loss is flat."""
    rows = np.array([_value_and_slopes(formula, mean, deviation * ratio) for ratio in ratios])
    risks, mean_slopes, deviation_slopes = rows.T
    if mean_slopes.max() > -1e-6:
        return None

    def imbalance(weight: float) -> float:
        return 1 + weight * worst_case_simplex_weights(weight * risks, smoothing) @ mean_slopes

    weight = brentq(imbalance, 0, 2e6, xtol=1e-300, rtol=1e-15, maxiter=500)
    p = worst_case_simplex_weights(weight * risks, smoothing)
    return _BalancedClass(weight, weight * (p @ (deviation_slopes * ratios)))


def planted_classes(rng: np.random.Generator, name: str, *, boxed: bool = False) -> PlantedProblem:
    """Plant a classifier of two classes, drawing again until the draw can be made optimal."""
    while True:
        planted = _try_planting_classes(rng, name, boxed)
        if planted is not None:
            return planted


def _try_planting_classes(rng: np.random.Generator, name: str, boxed: bool) -> PlantedProblem | None:
    """Choose w and each class's margin, and make them optimal. Return None if a loss is flat or the ridge is not > 0.

    The class weights make the intercept stationary, and the difference of the class means makes w stationary.
    """
    d = rng.integers(1, 6)
    w, subgradient = _coefficients(rng, d)
    matrices = [_covariance(rng, d, rng.choice([1, 6])) for _ in range(2)]
    deviations = 10 ** rng.uniform(-1, 0.7) * rng.uniform(0.7, 1.3, 2)
    matrices = [matrix * s * s / (w @ matrix @ w) for matrix, s in zip(matrices, deviations, strict=True)]
    margins = rng.uniform(-1, 3, 2) * np.maximum(deviations, 0.3) + rng.choice([0, 1]) * deviations**2
    widths = rng.choice([0, 0.1]) * rng.random((2, d))
    l1 = rng.choice([0, 0, 0.05])
    smoothing = 0.0 if boxed else rng.choice([0, 0, 0.01, 1])
    sets = [_set_with_worst_case(rng, matrix, w, boxed) for matrix in matrices]

    weights = np.zeros(2)
    deviation_gradient = np.zeros(d)  # The part of the gradient in w that acts through the deviations.
    for g in range(2):
        ratios = np.sqrt(sets[g][:, 0, 0] / sets[g][0, 0, 0]) if smoothing else np.ones(1)
        balanced = _balance_class(FORMULAS[name], margins[g], deviations[g], ratios, smoothing)
        if balanced is None:
            return None
        weights[g] = balanced.weight
        deviation_gradient += balanced.deviation_slope * matrices[g] @ w / deviations[g]
    # Stationarity along w itself fixes the ridge.
    ridge = (margins.sum() - deviation_gradient @ w - l1 * np.abs(w).sum()) / (2 * w @ w)
    if not (weights.all() and ridge > 0):
        return None

    is_bounded = rng.random() < 0.25
    lower = np.where((w == 0) & is_bounded, 0.0, -np.inf)
    bound_multipliers = np.where(lower == 0, rng.random(d), 0.0)
    mean_difference = deviation_gradient + 2 * ridge * w + (l1 + widths.sum(axis=0)) * subgradient - bound_multipliers
    positive_mean = rng.normal(size=d) * rng.choice([1, 100])
    groups = [
        rc.Group(rc.Box(positive_mean, widths[0]), sets[0], weight=weights[0], sign=1),
        rc.Group(rc.Box(positive_mean - mean_difference, widths[1]), sets[1], weight=weights[1], sign=-1),
    ]
    intercept = margins[0] + widths[0] @ np.abs(w) - positive_mean @ w
    theta = np.append(w, intercept)
    return _in_random_units(rng, name, groups, theta, ridge=ridge, l1=l1, smoothing=smoothing, lower=lower)


def planted_zero(rng: np.random.Generator, name: str) -> PlantedProblem:
    """Plant classes whose means are too uncertain to tell apart, so only the intercept is left, often on a kink."""
    d = rng.integers(1, 5)
    odds = rng.choice([1, 1.5, 20])
    groups = [
        rc.Group(rc.Box(rng.uniform(-1, 1, d), 1.1), _covariance(rng, d, 2), weight=weight, sign=sign)
        for weight, sign in ((odds, 1), (1.0, -1))
    ]
    intercepts = {"logistic": np.log(odds), "exponential": np.log(odds) / 2, "squared-hinge": (odds - 1) / (odds + 1)}
    theta = np.append(np.zeros(d), intercepts.get(name, 1.0))
    return _in_random_units(rng, name, groups, theta, ridge=10 ** rng.uniform(-7, 0))


def _best_mean_residual(name: str, s: float, half_width: float) -> float:
    """Return the m that minimises the worst F(·, s) over m ± half_width. It is 0 for a symmetric loss."""
    if "quantile" not in name:
        return 0.0
    formula = FORMULAS[name]

    def imbalance(m: float) -> float:
        if half_width:
            return float(formula(mp.mpf(m) + half_width, mp.mpf(s)) - formula(mp.mpf(m) - half_width, mp.mpf(s)))
        _, mean_slope, _ = _value_and_slopes(formula, m, s)
        return mean_slope

    return brentq(imbalance, -9 * s - half_width, 9.1 * s + half_width, xtol=1e-17 * s, rtol=1e-15)


def _worst_risk_slopes(formula: Formula, m: float, s: float, half_width: float) -> tuple[float, float]:
    """Return the slopes of the worst F(·, s) over m ± half_width, in the half-width and in s, at the best m."""
    ends = np.array([_value_and_slopes(formula, m + side * half_width, s) for side in (-1, 1)])
    _, mean_slopes, deviation_slopes = ends.T
    # The worst case mixes the two ends, with the probabilities p that make the intercept stationary.
    left, right = mean_slopes
    p = np.array([right, -left]) / (right - left) if half_width else np.array([0.5, 0.5])
    return p @ np.abs(mean_slopes), p @ deviation_slopes


def planted_residual(rng: np.random.Generator, name: str, *, boxed: bool = False) -> PlantedProblem:
    """Plant a regression: choose w, and the residual's standard deviation s in any unit.

    The target's true slopes then exceed w by just the shrinkage that makes w stationary.
    """
    d = rng.integers(1, 6)
    s = magnitude(rng)
    w, subgradient = _coefficients(rng, d)
    S = _covariance(rng, d, rng.choice([1, 6]))
    w = w * s * rng.choice([1, 1, 100])
    widths = rng.choice([0, 0.01]) * rng.random(d)
    half_width = widths @ np.abs(w)
    mean_residual = _best_mean_residual(name, s, half_width)
    width_slope, deviation_slope = _worst_risk_slopes(FORMULAS[name], mean_residual, s, half_width)

    ridge = deviation_slope / s * 10 ** rng.uniform(-8, 0)
    l1 = deviation_slope * rng.choice([0, 0, 0.01])
    shrinkage = s / deviation_slope * np.linalg.solve(S, 2 * ridge * w + (l1 + width_slope * widths) * subgradient)
    noise_variance = s * s - shrinkage @ S @ shrinkage
    if noise_variance < 1e-3 * s * s:
        # The shrinkage alone takes up the residual's variance, so draw again.
        return planted_residual(rng, name, boxed=boxed)

    mixing = np.vstack([np.eye(d), w + shrinkage])
    worst = mixing @ S @ mixing.T + np.diag(np.append(np.zeros(d), noise_variance))
    mean = np.append(rng.normal(size=d), s * rng.normal()) * rng.choice([1, 100])
    covariance = _set_with_worst_case(rng, worst, np.append(w, -1.0), boxed)
    group = rc.Group(rc.Box(mean, np.append(widths, 0.0)), covariance)
    intercept = mean[-1] - mean[:-1] @ w - mean_residual
    return _in_random_units(rng, name, [group], np.append(w, intercept), ridge=ridge, l1=l1)
