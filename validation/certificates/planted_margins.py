"""Margin problems built around a chosen optimum, with their expected losses in high precision.

The optimum is stationary up to rounding, so its loss is the least to about twice as many digits as a double has.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial

import cvxpy as cp
import numpy as np
from mpmath import MPContext
from scipy.optimize import brentq

import rifle_cvx as rc
from rifle_cvx._utils.simplex import worst_case_simplex_weights
from validation.certificates.planted import Planted, magnitude

mp = MPContext()
mp.dps = 60
precise = np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1)
Number = mp.mpf
Formula = Callable[[Number, Number], Number]


def _part(x: Number, s: Number, power: int = 1) -> Number:
    """E (x + s·z)₊ to the first or second power."""
    if abs(x) >= 1e3 * s:
        return 0 if x <= 0 else x if power == 1 else x * x + s * s
    chance, height = mp.ncdf(x / s), s * mp.npdf(x / s)
    return x * chance + height if power == 1 else (x * x + s * s) * chance + x * height


def _worst_part(x: Number, s: Number) -> Number:
    return (x + mp.sqrt(x * x + s * s)) / 2


def _logistic(m: Number, s: Number) -> Number:
    """The trapezoid rule converges geometrically here. In long doubles it has about 18 digits."""
    m, s = (np.longdouble(float(x)) + np.longdouble(float(x - float(x))) for x in (m, s))
    step = np.longdouble(0.25) / max(s, 1)
    z = np.arange(-int(14 / step), int(14 / step)) * step
    masses = np.exp(-z * z / 2)
    value = (np.logaddexp(np.longdouble(0), -m - s * z) * masses).sum() / masses.sum()
    return mp.mpf(float(value)) + float(value - float(value))


def _power(m: Number, s: Number) -> Number:
    return s**1.5 * 2**0.75 * mp.gamma(1.25) / mp.sqrt(mp.pi) * mp.hyp1f1(-0.75, 0.5, -m * m / (2 * s * s))


OF_MARGIN: dict[str, Formula] = {
    "logistic": _logistic,
    "hinge": lambda m, s: _part(1 - m, s),
    "squared-hinge": lambda m, s: _part(1 - m, s, 2),
    "exponential": lambda m, s: mp.exp(s * s / 2 - m),
    "any hinge": lambda m, s: _worst_part(1 - m, s),
}
OF_RESIDUAL: dict[str, Formula] = {
    "squared": lambda m, s: m * m + s * s,
    "absolute": lambda m, s: 2 * _part(m, s) - m,
    "quantile:0.875": lambda m, s: _part(m, s) - m / 8,
    "huber": lambda m, s: m * m + s * s - _part(m - 1, s, 2) - _part(-m - 1, s, 2),
    "power": _power,
    "any quantile:0.875": lambda m, s: _worst_part(m, s) - m / 8,
}
FORMULAS = OF_MARGIN | OF_RESIDUAL


@cache
def _loss_options(name: str) -> dict[str, object]:
    declared = {"exponential": lambda u: cp.exp(-u), "power": lambda u: cp.power(cp.abs(u), 1.5)}
    loss = rc.Loss(name, declared[name]) if name in declared else rc.Loss.named(name.removeprefix("any "))
    return {"loss": loss, "distribution": "any" if name.startswith("any") else "normal"}


def _slopes(formula: Formula, m: float, s: float) -> np.ndarray:
    """F and its slopes in m and s."""
    m, s, h = mp.mpf(m), mp.mpf(s), mp.mpf(s) * (1e-6 if formula is _logistic else 1e-12)
    differences = formula(m + h, s) - formula(m - h, s), formula(m, s + h) - formula(m, s - h)
    return np.array([formula(m, s), *(each / (2 * h) for each in differences)], dtype=float)


def true_objective(problem: rc.MarginProblem, formula: Formula, theta: np.ndarray) -> Fraction:
    """Every corner of a covariance box here is PSD, so the worst variance is at one."""
    w, total = precise(theta[:-1]), 0
    v = np.append(w, -1) if problem.residual else w
    for group, sign in zip(problem.groups, problem.signs, strict=True):
        if isinstance(box := group.covariance, rc.Box):
            variances = [v @ precise(box.center) @ v + abs(v) @ precise(box.half_width) @ abs(v)]
        else:
            variances = [v @ precise(matrix) @ v for matrix in group.covariance.matrices]
        middle, reach = (
            float(sign) * (precise(group.mean.center) @ v + theta[-1]),
            precise(group.mean.half_width) @ abs(v),
        )
        ends = {middle - reach, middle + reach} if problem.residual else {middle - reach}
        deviations = [mp.sqrt(each) for each in (variances if problem.smoothing else [max(variances)])]
        risks = sorted(group.weight * max(formula(m, s) for m in ends) for s in deviations)[::-1]
        if delta := problem.smoothing:
            level = max((sum(risks[:k]) - 2 * delta) / k for k in range(1, len(risks) + 1))
            total += level + sum(max(risk - level, 0) ** 2 for risk in risks) / (4 * delta)
        else:
            total += risks[0]
    total += problem.ridge * (w @ w) + problem.l1 * abs(w).sum()
    return Fraction(mp.nstr(total, 50))


def _finish(rng: np.random.Generator, name: str, groups: list[rc.Group], theta: np.ndarray, **terms: float) -> Planted:
    """Put the objective and the columns in random units."""
    k, c = magnitude(rng), magnitude(rng)
    units = np.append(np.full(len(theta) - 1, c), [1.0] * (name in OF_RESIDUAL))
    square = np.outer(units, units)
    groups = [
        rc.Group(
            rc.Box(group.mean.center * units, group.mean.half_width * units),
            rc.Box(each.center * square, each.half_width * square)
            if isinstance(each := group.covariance, rc.Box)
            else each.matrices * square,
            weight=k * group.weight,
            sign=group.sign,
        )
        for group in groups
    ]
    factors = {"ridge": k * c * c, "l1": k * c, "smoothing": k, "lower": 1 / c}
    scaled = {key: value * factors[key] for key, value in terms.items()}
    problem = rc.MarginProblem(groups, residual=name in OF_RESIDUAL, **scaled, **_loss_options(name))
    loss, theta = partial(true_objective, problem, FORMULAS[name]), np.append(theta[:-1] / c, theta[-1])
    optimum = loss(theta)
    return Planted(problem, theta, optimum, float(optimum) + sum(problem.smoothing / g.count for g in groups), loss)


def _covariance(rng: np.random.Generator, d: int, digits: float) -> np.ndarray:
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 10 ** (-digits / 2), d)
    return root @ root.T


def _around(rng: np.random.Generator, worst: np.ndarray, v: np.ndarray, boxed: bool) -> rc.Box | np.ndarray:
    """A box or a set in which `worst` gives v the greatest variance."""
    if not boxed:
        return worst * np.append(1.0, rng.uniform(0.5, 1, rng.integers(3)))[:, None, None]
    roots = np.sqrt(worst.diagonal())
    width = np.outer(roots, roots) * np.linalg.eigvalsh(worst / np.outer(roots, roots))[0] / (3 * len(v))
    return rc.Box(worst - width * np.outer(np.sign(v), np.sign(v)), width)


def _coefficients(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Some are 0. The second array is a subgradient of |w|."""
    w = rng.normal(size=d) * np.append(1, rng.random(d - 1) < 0.7)
    return w, np.where(w == 0, rng.uniform(-1, 1, d), np.sign(w))


def planted_classes(rng: np.random.Generator, name: str, *, boxed: bool = False) -> Planted:
    """Choose θ and each class's margin. The weights then balance the intercept, and the means the slopes."""
    formula = FORMULAS[name]
    while True:
        d = rng.integers(1, 6)
        (w, signs), matrices = _coefficients(rng, d), [_covariance(rng, d, rng.choice([1, 6])) for _ in range(2)]
        deviations = 10 ** rng.uniform(-1, 0.7) * rng.uniform(0.7, 1.3, 2)
        matrices = [each * s * s / (w @ each @ w) for each, s in zip(matrices, deviations, strict=True)]
        means = rng.uniform(-1, 3, 2) * np.maximum(deviations, 0.3) + rng.choice([0, 1]) * deviations**2
        widths, l1 = rng.choice([0, 0.1]) * rng.random((2, d)), rng.choice([0, 0, 0.05])
        smoothing = 0.0 if boxed else rng.choice([0, 0, 0.01, 1])
        sets = [_around(rng, each, w, boxed) for each in matrices]
        weights, pulls = np.zeros(2), np.zeros(d)
        for g in range(2):
            ratios = np.sqrt(sets[g][:, 0, 0] / sets[g][0, 0, 0]) if smoothing else np.ones(1)
            F = np.array([_slopes(formula, means[g], deviations[g] * ratio) for ratio in ratios])
            if F[:, 1].max() > -1e-6:
                break

            def imbalance(weight: float, F: np.ndarray = F, smoothing: float = smoothing) -> float:
                return 1 + weight * worst_case_simplex_weights(weight * F[:, 0], smoothing) @ F[:, 1]

            weights[g] = brentq(imbalance, 0, 2e6, xtol=1e-300, rtol=1e-15, maxiter=500)
            p = worst_case_simplex_weights(weights[g] * F[:, 0], smoothing)
            pulls += weights[g] * (p @ (F[:, 2] * ratios)) * matrices[g] @ w / deviations[g]
        ridge = (means.sum() - pulls @ w - l1 * np.abs(w).sum()) / (2 * w @ w)
        if weights.all() and ridge > 0:
            break
    bounded = rng.random() < 0.25
    lower = np.where((w == 0) & bounded, 0.0, -np.inf)
    apart = pulls + 2 * ridge * w + (l1 + widths.sum(axis=0)) * signs - (lower == 0) * rng.random(d)
    first = rng.normal(size=d) * rng.choice([1, 100])
    groups = [
        rc.Group(rc.Box(centre, widths[g]), sets[g], weight=weights[g], sign=sign)
        for g, (centre, sign) in enumerate([(first, 1), (first - apart, -1)])
    ]
    theta = np.append(w, means[0] + widths[0] @ np.abs(w) - first @ w)
    return _finish(rng, name, groups, theta, ridge=ridge, l1=l1, smoothing=smoothing, lower=lower)


def planted_zero(rng: np.random.Generator, name: str) -> Planted:
    """The means are too uncertain to tell the classes apart, so only the intercept is left, often on a kink."""
    d, odds = rng.integers(1, 5), rng.choice([1, 1.5, 20])
    groups = [
        rc.Group(rc.Box(rng.uniform(-1, 1, d), 1.1), _covariance(rng, d, 2), weight=weight, sign=sign)
        for weight, sign in ((odds, 1), (1.0, -1))
    ]
    best = {"logistic": np.log(odds), "exponential": np.log(odds) / 2, "squared-hinge": (odds - 1) / (odds + 1)}
    return _finish(rng, name, groups, np.append(np.zeros(d), best.get(name, 1.0)), ridge=10 ** rng.uniform(-7, 0))


def planted_residual(rng: np.random.Generator, name: str, *, boxed: bool = False) -> Planted:
    """Choose θ and the residual's spread, in any unit. The target's own slopes then make θ stationary."""
    formula, d, s = FORMULAS[name], rng.integers(1, 6), magnitude(rng)
    (w, signs), S = _coefficients(rng, d), _covariance(rng, d, rng.choice([1, 6]))
    w, widths = w * s * rng.choice([1, 1, 100]), rng.choice([0, 0.01]) * rng.random(d)
    reach = widths @ np.abs(w)

    def tilt(m: float) -> float:
        if reach:
            return float(formula(mp.mpf(m) + reach, mp.mpf(s)) - formula(mp.mpf(m) - reach, mp.mpf(s)))
        return _slopes(formula, m, s)[1]

    middle = brentq(tilt, -9 * s - reach, 9.1 * s + reach, xtol=1e-17 * s, rtol=1e-15) if "quantile" in name else 0.0
    ends = np.array([_slopes(formula, middle + side * reach, s) for side in (-1, 1)])
    p = np.array([ends[1, 1], -ends[0, 1]]) / (ends[1, 1] - ends[0, 1]) if reach else np.array([0.5, 0.5])
    in_size, in_deviation = p @ np.abs(ends[:, 1]), p @ ends[:, 2]
    ridge, l1 = in_deviation / s * 10 ** rng.uniform(-8, 0), in_deviation * rng.choice([0, 0, 0.01])
    shrinkage = s / in_deviation * np.linalg.solve(S, 2 * ridge * w + (l1 + in_size * widths) * signs)
    noise = s * s - shrinkage @ S @ shrinkage
    if noise < 1e-3 * s * s:
        return planted_residual(rng, name, boxed=boxed)
    mixing = np.vstack([np.eye(d), w + shrinkage])
    worst = mixing @ S @ mixing.T + np.diag(np.append(np.zeros(d), noise))
    centre = np.append(rng.normal(size=d), s * rng.normal()) * rng.choice([1, 100])
    group = rc.Group(rc.Box(centre, np.append(widths, 0.0)), _around(rng, worst, np.append(w, -1.0), boxed))
    return _finish(rng, name, [group], np.append(w, centre[-1] - centre[:-1] @ w - middle), ridge=ridge, l1=l1)
