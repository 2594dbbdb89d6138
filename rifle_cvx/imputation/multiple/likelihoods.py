"""The form of the likelihoods that weight a variable's draws.

An imputation model gives a density p(x) for a missing value. The substantive model of SMC-FCS, an edit rule and a
skip pattern each add a factor L(x), and the value is then drawn from the density proportional to p(x) Π L(x).
"""

from collections.abc import Callable

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains

# One factor's log L, as a function of (proposal, subset). `subset` indexes the positions that the step imputes, and
# `proposal` has those positions with their proposed values. It returns one number for each.
RowLogLikelihood = Callable[[ChainRows, Indices], Array]

# A function that builds a constraint's factor, from the current chains and the positions that the step imputes.
LikelihoodFactory = Callable[[Chains, Indices], RowLogLikelihood]

# Σ log L over a step's factors, as an imputation method calls it: with proposed values (terms, subset), and `subset`.
ValueLogLikelihood = Callable[[Array, Indices], Array]

# The log-likelihood of an impossible value. It is finite, so that a chain that starts there can leave.
IMPOSSIBLE = -1e9
