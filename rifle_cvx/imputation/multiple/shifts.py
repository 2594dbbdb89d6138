"""Departures from gaps at random: the missing values differ from their draws by a stated amount."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from rifle_cvx.imputation.constraints.syntax import column_named
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.sample import Sample
from rifle_cvx.imputation.multiple.steps import Step
from rifle_cvx.preprocessing.kinds import label_of


@dataclass(frozen=True)
class Shifts:
    """`amounts` are in the columns' units, and `odds` are log odds of a term's larger value. Both are by term."""

    amounts: Mapping[int, float]
    odds: Mapping[int, float]
    notes: tuple[str, ...]

    @classmethod
    def parse(cls, shift: Mapping[Hashable, float] | None, sample: Sample) -> "Shifts":
        shift = {} if shift is None else shift
        if not isinstance(shift, Mapping) or not all(isinstance(x, Real) and np.isfinite(x) for x in shift.values()):
            raise ValueError(f"shift must map columns to finite numbers, as in {{'income': -500}}; got {shift!r}")
        amounts, odds, notes, encoding = {}, {}, [], sample.encoding
        for name, amount in shift.items():
            column = encoding.columns[j := column_named(name, encoding, "shift")]
            variable = next((each for each in sample.variables if j in encoding.owners[each.terms]), None)
            if variable is None or len(variable.terms) > 1:
                raise ValueError(f"shift needs a number that varies, or two levels, but {column.name!r} is neither")
            if not variable.gaps.any():
                raise ValueError(f"shift names {column.name!r}, which has no gaps to draw")
            if variable.is_two_valued:
                levels = column.levels or variable.choices[0].tolist()
                are_words = any(isinstance(level, str) for level in levels)
                last = max(levels[:2], key=label_of if are_words else float)
                odds[int(variable.terms[0])] = amount if last == levels[1] else -amount
                notes.append(f"In its gaps, the log odds that {column.name!r} is {last!r} were shifted by {amount:g}.")
            elif sample.structure.unread(variable):
                raise ValueError(f"shift cannot move {column.name!r}, since only_if reads it")
            else:
                amounts[int(variable.terms[0])] = amount
                notes.append(f"The fills of {column.name!r} were shifted by {amount:g}.")
        return cls(amounts, odds, tuple(notes))

    @property
    def terms(self) -> frozenset[int]:
        return frozenset(self.amounts)

    def apply(self, chains: Chains, steps: Sequence[Step], sample: Sample, rng: np.random.Generator) -> None:
        """Whole numbers are rounded at random, so that they move by the amount on average."""
        for step in steps:
            variable = step.conditional.variable
            term = int(variable.terms[0])
            if term in self.amounts and variable.range is not None:
                values, (low, high) = step.now(chains), sample.structure.rules.bounds[:, term]
                values = values + self.amounts[term]
                if variable.range.is_whole:
                    values, low, high = np.floor(values + rng.random(values.shape)), np.ceil(low), np.floor(high)
                step.write(chains, values.clip(low, high))
