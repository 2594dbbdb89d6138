"""The steps of a sweep, and how many sweeps the chains need."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm.auto import tqdm

from rifle_cvx._utils.checks import name_list
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.chooser import Chooser
from rifle_cvx.imputation.multiple.fitting.conditional import Conditional, drawn_precision
from rifle_cvx.imputation.multiple.fitting.features import Bend, Product
from rifle_cvx.imputation.multiple.fitting.formula import Formula
from rifle_cvx.imputation.multiple.fitting.outcome import Outcome
from rifle_cvx.imputation.multiple.sample import Sample
from rifle_cvx.imputation.multiple.steps import Coin, Step
from rifle_cvx.imputation.multiple.target import Target, rescaled
from rifle_cvx.imputation.multiple.variables import Variable

_SWEEPS, _TILTED_SWEEPS, _START_LEFT = (5, 20), (10, 40), 0.01
_MOST_SWEEPS, _LAG = 150, 7


@dataclass(frozen=True, eq=False)
class Plan:
    """The tilted steps come first, and then the outcome's, whose gaps they leave out of account."""

    sample: Sample
    steps: tuple[Step, ...]
    outcome: Conditional | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, chooser: Chooser, formula: Formula | None, *, progress: bool = False) -> "Plan":
        sample, target = chooser.sample, Target.stated(chooser, formula) if formula else Target.found(chooser)
        variables = tqdm(sample.variables, disable=not progress, desc="Planning", unit="column")
        steps = {each: list(_steps(chooser, each, target, formula)) for each in variables if each.gaps.any()}
        tilted = [each for each in steps if any(step.is_tilted for step in steps[each])]
        last = None if target is None else target.regression.variable
        order = sample.structure.ordered(sorted(steps, key=lambda each: (each not in tilted, each is not last)))
        ordered = tuple(step for each in order for step in steps[each])
        outcome = target.regression if target is not None and tilted else None
        notes = _notes(sample, [step.conditional for step in ordered], target, tilted)
        return cls(sample, ordered, outcome, notes, _cautions(chooser, target))

    @property
    def sweeps(self) -> int:
        """A sweep shrinks the start's influence by about the share of the information that is missing."""
        if len(self.steps) <= 1 and not any(
            step.is_tilted or step.guards or len(step.conditional.distant) for step in self.steps
        ):
            return 1
        share = max(step.conditional.variable.gaps.mean() for step in self.steps)
        share, limits = (share, _SWEEPS) if self.outcome is None else (1 - (1 - share) ** 2, _TILTED_SWEEPS)
        return int(np.clip(np.ceil(np.log(_START_LEFT) / np.log(min(share, 0.99))), *limits))

    def run(self, chains: Chains, odds: Mapping[int, float], rng: np.random.Generator, bar: tqdm) -> bool:
        """Sweep on while the outcome's noise drifts, as it does where the gaps have most of the leverage.

        `odds` shifts the log odds of some two-valued terms in the last sweep. False if it never settled.
        """
        noises: list[float] = []
        rows = 1 if self.outcome is None else np.count_nonzero(self.outcome.weights)

        def drifts() -> bool:
            return len(noises) > _LAG and abs(noises[-1] - noises[-1 - _LAG]) > 3 / np.sqrt(rows * chains.shape[0])

        while len(noises) < self.sweeps - 1 or (drifts() and len(noises) < _MOST_SWEEPS):
            noises.append(self.sweep(chains, {}, rng))
            bar.update(chains.shape[0] * (len(noises) < self.sweeps))
        self.sweep(chains, odds, rng)
        bar.update(chains.shape[0])
        return not drifts()

    def sweep(self, chains: Chains, odds: Mapping[int, float], rng: np.random.Generator) -> float:
        """It returns the chains' mean log deviation of the outcome's noise, or 0."""
        is_wide = any(len(each.distant) for each in [*(step.conditional for step in self.steps), self.outcome] if each)
        precision = drawn_precision(chains, rng) if is_wide else None
        outcome = None if self.outcome is None else Outcome(self.outcome, self.outcome.fit(chains, precision, rng))
        for step in self.steps:
            term = int(step.conditional.variable.terms[0])
            if term in odds:
                logistic = replace(step.conditional, is_logistic=True)
                step = replace(step, conditional=logistic, sampler=Coin(odds[term]))
            step.run(chains, step.conditional.fit(chains, precision, rng), outcome, rng)
            self.sample.structure.blank(chains)
        return 0.0 if outcome is None else float(np.log(outcome.fit.scales).mean())


def _steps(chooser: Chooser, variable: Variable, target: Target | None, formula: Formula | None) -> Iterator[Step]:
    structure, terms = chooser.sample.structure, variable.terms.tolist()
    outcome = [] if target is None else target.regression.variable.terms.tolist()
    for moved, partners in structure.moves(variable, chooser.pilot, chooser.shifted):
        for rows, hidden, among in structure.contexts(variable, moved):
            unread, is_tilted = {*hidden, *partners}, False
            if target is None:
                conditional = chooser.curved(chooser.linear(variable, unread, among))
            elif terms == outcome and not partners and among is True:
                conditional = target.regression
            elif is_tilted := not (variable.is_shared or target.tilted.isdisjoint(terms) or outcome[0] in partners):
                conditional = chooser.linear(variable, {*unread, *outcome, *target.derived}, among, on_all_rows=True)
                conditional = chooser.curved(rescaled(conditional, formula, chooser) or chooser.logged(conditional))
            else:
                given = [each for each in target.regression.curves if each.terms.isdisjoint({*unread, *terms})]
                conditional = chooser.curved(chooser.linear(variable, unread, among), given)
            sampler = chooser.sampler(conditional, formula is not None and terms[0] in formula.discrete)
            yield Step(conditional, sampler, rows, is_tilted, partners, structure.guards(variable, partners))


def _notes(
    sample: Sample, conditionals: Sequence[Conditional], target: Target | None, tilted: Sequence[Variable]
) -> tuple[str, ...]:
    names, curves, groups = sample.encoding.terms, {}, {}
    if target is not None and tilted:
        conditionals = [*conditionals, target.regression]
        groups[f"Drawn to agree with the regression of {target.regression.variable.name!r}"] = [
            each.name for each in tilted
        ]
        groups["Kept out of that regression, since the formula determines them"] = [names[t] for t in target.derived]
    for each in conditionals:
        if found := [feature.describe(names) for feature in each.features if isinstance(feature, Product | Bend)]:
            curves[each.variable.name] = f"{each.variable.name} ({', '.join(dict.fromkeys(found))})"
    groups["Curves were found for"] = list(curves.values())
    groups["Noise of uneven size was found for"] = [each.variable.name for each in conditionals if each.spread]
    notes = [f"{label}: {name_list(list(dict.fromkeys(found)))}." for label, found in groups.items() if found]
    advice = "If the analysis has interactions or curves in columns with gaps, give its formula as model=."
    return (*notes, *[advice] * (bool(curves) and target is None))


def _cautions(chooser: Chooser, target: Target | None) -> tuple[str, ...]:
    sample, found = chooser.sample, []
    if chooser.crowded:
        found.append(
            f"There are too few values for {sample.encoding.active.sum()} terms in "
            f"{name_list(list(dict.fromkeys(chooser.crowded)))}, so their relations were shrunk to the strongest. "
            "Pooled effects may be too small; impute fewer columns."
        )
    bent = frozenset() if target is None else frozenset().union(*(each.terms for each in target.regression.curves))
    shared = [each.name for each in sample.variables if each.is_shared and each.gaps.any() and each.terms[0] in bent]
    if shared:
        found.append(
            f"{name_list(shared)} is drawn once for a cluster, without the outcome's likelihood, so its interactions "
            "and curves will be diluted by about the share of the clusters that lack it."
        )
    return tuple(found)
