"""Delta adjustment: a pattern-mixture sensitivity analysis for values that may be MNAR.

The missing values are assumed to differ from their imputations under MAR by a stated amount δ:

    x = x_MAR + δ                                   for a number, after the last iteration;
    logit P(x = 1) = logit P_MAR(x = 1) + δ         for a binary variable, in the last iteration.

So δ does not feed back through the iterations.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from rifle_cvx.imputation.constraints.syntax import column_named
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.data import ImputationData
from rifle_cvx.imputation.multiple.steps import ImputationStep
from rifle_cvx.preprocessing.column_types import level_label


@dataclass(frozen=True)
class DeltaAdjustment:
    """The δ of each shifted term.

    `amounts` has those of numeric terms, in their own units. `log_odds` has those of binary terms, each of which is
    added to the log odds of the term's larger value.
    """

    amounts: Mapping[int, float]
    log_odds: Mapping[int, float]
    notes: tuple[str, ...]

    @classmethod
    def parse(cls, shift: Mapping[Hashable, float] | None, data: ImputationData) -> "DeltaAdjustment":
        """Check the user's `shift`, and translate its columns to terms."""
        shift = {} if shift is None else shift
        if not isinstance(shift, Mapping) or not all(isinstance(x, Real) and np.isfinite(x) for x in shift.values()):
            raise ValueError(f"shift must map columns to finite numbers, as in {{'income': -500}}; got {shift!r}")
        amounts = {}
        log_odds = {}
        notes = []
        for name, delta in shift.items():
            position = column_named(name, data.encoding, "shift")
            column = data.encoding.columns[position]
            variable = data.variable_of_column(position)
            if variable is None or len(variable.terms) > 1:
                raise ValueError(f"shift needs a number that varies, or two levels, but {column.name!r} is neither")
            if not variable.is_missing.any():
                raise ValueError(f"shift names {column.name!r}, which has no missing values to impute")
            if variable.is_binary:
                # The user's δ is for the level that sorts last, and the model's log odds are for levels[1].
                levels = column.levels or variable.sorted_values.tolist()
                are_words = any(isinstance(level, str) for level in levels)
                last = max(levels[:2], key=level_label if are_words else float)
                log_odds[variable.first_term] = delta if last == levels[1] else -delta
                notes.append(
                    f"Where it is missing, the log odds that {column.name!r} is {last!r} were shifted by {delta:g}."
                )
            elif data.constraints.follow_up_terms(variable):
                raise ValueError(f"shift cannot move {column.name!r}, since only_if reads it")
            else:
                amounts[variable.first_term] = delta
                notes.append(f"The imputed values of {column.name!r} were shifted by {delta:g}.")
        return cls(amounts, log_odds, tuple(notes))

    @property
    def shifted_terms(self) -> frozenset[int]:
        """The numeric terms that have a δ."""
        return frozenset(self.amounts)

    def shift_numbers(
        self, chains: Chains, steps: Sequence[ImputationStep], data: ImputationData, rng: np.random.Generator
    ) -> None:
        """Add δ to the imputed numbers, within the declared bounds."""
        for step in steps:
            variable = step.model.variable
            term = variable.first_term
            if term not in self.amounts or variable.range is None:
                continue
            values = step.current(chains) + self.amounts[term]
            low, high = data.constraints.rules.bounds[:, term]
            if variable.range.is_integer:
                # Stochastic rounding moves integers by δ on average.
                values = np.floor(values + rng.random(values.shape))
                low = np.ceil(low)
                high = np.floor(high)
            step.write(chains, values.clip(low, high))
