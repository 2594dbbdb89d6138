"""The weights under which an average of several predictions has the least squared error."""

import numpy as np
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array


def best_mix(gram: Array) -> Array:
    """The point of the simplex that minimises w'·gram·w: non-negative least squares, rescaled.

    A millionth is added to the diagonal, so that predictions that are copies share their weight.
    """
    unit = gram / max(gram.diagonal().min(), 1e-300)
    root = np.linalg.cholesky(unit + 1e-6 * np.diag(np.maximum(unit.diagonal(), 1.0))).T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1.0))[0]
    return weights / weights.sum()
