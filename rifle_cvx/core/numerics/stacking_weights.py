"""Stacking: the weights under which an average of several predictions has the least squared error.

With the Gram matrix G = U'U of the predictions' errors, the weights minimise w'Gw over the simplex. They are the
non-negative least-squares solution of min ‖Uw‖² + (Σw − 1)², rescaled to sum to 1.
"""

import numpy as np
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array

# This share is added to the diagonal, so that predictions that are copies share their weight, and others barely notice.
_RELATIVE_RIDGE = 1e-6


def stacking_weights(gram: Array) -> Array:
    """Return the point w of the simplex that minimises w'·gram·w."""
    n_predictions = len(gram)
    # The best single prediction gets the error 1, so that ‖Uw‖² does not dwarf or vanish beside (Σw − 1)².
    scaled_gram = gram / max(gram.diagonal().min(), 1e-300)
    ridge = _RELATIVE_RIDGE * np.diag(np.maximum(scaled_gram.diagonal(), 1.0))
    U = np.linalg.cholesky(scaled_gram + ridge).T
    design = np.vstack([U, np.ones(n_predictions)])
    target = np.append(np.zeros(n_predictions), 1.0)
    weights, _ = nnls(design, target)
    return weights / weights.sum()
