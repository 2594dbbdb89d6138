"""The form of the likelihoods that weight a variable's draws.

An imputation model gives a density p(x) for a missing value. The substantive model of SMC-FCS, an edit rule and a
skip pattern each add a factor L(x), and the value is then drawn from the density proportional to p(x) Π L(x).
"""

from collections.abc import Callable

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains

# One factor log L. It takes the proposed rows, and their indices among the positions that the step imputes.
RowLogLikelihood = Callable[[ChainRows, Indices], Array]

# It builds a constraint's factor, from the current chains and the positions that the step imputes.
LikelihoodFactory = Callable[[Chains, Indices], RowLogLikelihood]

# The sum of a step's factors, as a method sees it. It takes proposed values (terms, subset), and the same indices.
ValueLogLikelihood = Callable[[Array, Indices], Array]

# The log-likelihood of an impossible value. It is finite, so that a chain that starts there can leave.
IMPOSSIBLE = -1e9
