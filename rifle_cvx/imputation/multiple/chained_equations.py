"""The iterations of chained equations (fully conditional specification).

An iteration first draws the parameters ψ of the substantive model, if there is one. Then, for each step in the
visit sequence, it draws φ_j ~ p(φ_j | data), and the missing x_j ~ p(x_j | x_-j, φ_j), times the substantive
model's likelihood if the step uses SMC-FCS.

An iteration shrinks the influence of the initial values by about the fraction of missing information λ. So the
chains take t iterations, where λᵗ = 0.01, within fixed limits, and more while the substantive model still drifts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm.auto import tqdm

from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.constraints import ChainConstraints
from rifle_cvx.imputation.multiple.methods.logistic import LogisticDraws
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel, draw_precision
from rifle_cvx.imputation.multiple.smcfcs.likelihood import OutcomeLikelihood
from rifle_cvx.imputation.multiple.steps import ImputationStep

# The share of the initial values' influence that may remain, which is small beside the Monte Carlo error.
_REMAINING_INFLUENCE = 0.01
# The fewest and most planned iterations, since λ is only a rough guess. The Markov steps of SMC-FCS mix more slowly.
_FCS_ITERATIONS = (5, 20)
_SMCFCS_ITERATIONS = (10, 40)
# Chains that still drift after this many iterations end with a warning.
_MOST_ITERATIONS = 150
# Drift is a change over this many iterations, since one iteration's is lost in the noise...
_DRIFT_LAG = 7
# ...of more than this many times 1 / √(rows × chains), which is about the standard error of that change.
_DRIFT_STANDARD_ERRORS = 3


@dataclass(frozen=True, eq=False)
class ChainedEquations:
    """The `steps` in the order of their visits. `outcome_model` is the substantive model, if a step uses SMC-FCS."""

    steps: tuple[ImputationStep, ...]
    outcome_model: ConditionalModel | None
    constraints: ChainConstraints

    @property
    def n_iterations(self) -> int:
        """The planned number of iterations, with the largest share of missing values in a variable standing for λ."""
        if self._is_noniterative():
            return 1
        missing_information = max(step.model.variable.is_missing.mean() for step in self.steps)
        fewest, most = _FCS_ITERATIONS
        if self.outcome_model is not None:
            # An interaction is missing if either of its two factors is, which are taken to be missing independently.
            missing_information = 1 - (1 - missing_information) ** 2
            fewest, most = _SMCFCS_ITERATIONS
        # The cap keeps log λ away from 0.
        needed = np.ceil(np.log(_REMAINING_INFLUENCE) / np.log(min(missing_information, 0.99)))
        return int(np.clip(needed, fewest, most))

    def run(self, chains: Chains, log_odds_deltas: Mapping[int, float], rng: np.random.Generator, bar: tqdm) -> bool:
        """Iterate the chains in place, and say whether they converged.

        `log_odds_deltas` shifts the log odds of some binary terms, in the last iteration only. `bar` counts the
        planned iterations of each chain, and not those that drift adds.

        That is a delta adjustment for MNAR. Applied earlier, it would feed back through the other variables' models.
        """
        planned = self.n_iterations
        trace: list[float] = []
        # The loop runs every iteration but the last. `trace` has the statistic that each returns.
        while len(trace) < planned - 1 or (self._is_drifting(trace, chains) and len(trace) < _MOST_ITERATIONS):
            trace.append(self._iterate(chains, {}, rng))
            bar.update(chains.n_chains if len(trace) < planned else 0)
        self._iterate(chains, log_odds_deltas, rng)
        bar.update(chains.n_chains)
        return not self._is_drifting(trace, chains)

    def _iterate(self, chains: Chains, log_odds_deltas: Mapping[int, float], rng: np.random.Generator) -> float:
        """Run one iteration. Return the mean log residual scale of the substantive model, or 0 if there is none."""
        # In a wide table, the weaker predictors take their coefficients (the offset) from this inverse covariance.
        precision = draw_precision(chains, rng) if self._has_offsets() else None
        outcome = None
        if self.outcome_model is not None:
            outcome = OutcomeLikelihood(self.outcome_model, self.outcome_model.draw(chains, precision, rng))
        for step in self.steps:
            term = step.model.variable.first_term
            if term in log_odds_deltas:
                # A shift in log odds needs logistic draws, whatever the variable's usual method.
                logistic_model = replace(step.model, is_logistic=True)
                step = replace(step, model=logistic_model, method=LogisticDraws(log_odds_deltas[term]))
            fit = step.model.draw(chains, precision, rng)
            step.run(chains, fit, outcome, rng)
            self.constraints.clear_skipped(chains)
        return 0.0 if outcome is None else float(np.log(outcome.fit.scales).mean())

    def _is_noniterative(self) -> bool:
        """Say whether no draw depends on earlier imputed values, so that one iteration is exact."""
        if len(self.steps) > 1:
            return False
        return not any(step.is_smcfcs or step.constraints or len(step.model.offset_terms) for step in self.steps)

    def _has_offsets(self) -> bool:
        """Say whether any model has predictors that act through an offset, as in a wide table."""
        models = [step.model for step in self.steps]
        if self.outcome_model is not None:
            models.append(self.outcome_model)
        return any(len(model.offset_terms) for model in models)

    def _is_drifting(self, trace: Sequence[float], chains: Chains) -> bool:
        """Say whether the substantive model's mean log residual scale, whose history is `trace`, is still moving.

        It settles slowly where the imputed values have most of the leverage. Without SMC-FCS nothing is tested.
        """
        if self.outcome_model is None or len(trace) <= _DRIFT_LAG:
            return False
        n_rows = np.count_nonzero(self.outcome_model.weights)
        change = abs(trace[-1] - trace[-1 - _DRIFT_LAG])
        return bool(change > _DRIFT_STANDARD_ERRORS / np.sqrt(n_rows * chains.n_chains))
