"""Multiple imputation: each table is the end of its own chain of regressions."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from rifle_cvx._utils.checks import Array, check_count, name_list
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.formulas.scope import ScopedFormula, callers_names
from rifle_cvx.imputation.multiple.chooser import Chooser
from rifle_cvx.imputation.multiple.fitting.formula import Formula
from rifle_cvx.imputation.multiple.limits import Crossings, with_guessed_limits
from rifle_cvx.imputation.multiple.plan import Plan
from rifle_cvx.imputation.multiple.sample import Declared, Sample
from rifle_cvx.imputation.multiple.shifts import Shifts
from rifle_cvx.imputation.multiple.start import Start
from rifle_cvx.moments.assumptions import unseen_pairs
from rifle_cvx.preprocessing.bounds import Limits
from rifle_cvx.preprocessing.frames import ColumnLike, Frame, TableLike, like_input
from rifle_cvx.preprocessing.inputs import as_table

# Chains run side by side as long as they have no more cells than this together.
_CELLS_AT_ONCE = 2_000_000


class Imputations(list["Frame | np.ndarray"]):
    """The filled tables. `notes` says what was found and decided on the way."""

    def __init__(self, tables: "Iterable[Frame | np.ndarray]" = (), notes: Iterable[str] = ()) -> None:
        super().__init__(tables)
        self.notes = list(notes)


def multiple_impute(
    X: TableLike,
    m: int = 20,
    *,
    model: str | None = None,
    groups: "Hashable | ColumnLike | None" = None,
    weights: "Hashable | ColumnLike | None" = None,
    rules: str | Collection[str] | None = (),
    only_if: Mapping[Hashable, str] | None = None,
    shift: Mapping[Hashable, float] | None = None,
    bounds: Limits | None = None,
    integers: bool | str = "auto",
    random_state: Seed = 0,
    progress: bool = False,
) -> Imputations:
    """`m` filled copies of X, whose differences carry the uncertainty of the gaps. `pool` combines models of them.

    Each column is drawn from its regression on the others, with the curves, skew and uneven noise that its rows
    show. Give every column of the later analysis, the outcome included. It assumes that gaps depend only on what
    was observed.

    model: the analysis formula. The draws then agree with its interactions and transforms.
    groups, weights: the column of cluster labels, and that of sampling weights; or their values.
    rules: linear equalities and inequalities, such as "total == rent + food".
    only_if: the condition under which a column applies, such as {"miles": "owns_car"}. Elsewhere it stays empty.
    shift: how far a column's missing values lie from their draws; in log odds if it has two values.
    bounds: limits by column, such as {"age": (0, None)}. A column that it leaves out gets a limit only where the data
        show one, and `notes` names it. (None, None) removes such a guess.
    integers: as in `RobustImputer`.
    progress: whether to show a bar for each stage.
    """
    check_count("m", m)
    if model is not None and not isinstance(model, str):
        raise TypeError(f"model must be a formula, such as 'y ~ a * b'; got a {type(model).__name__}")
    sample = Sample.of(as_table(X), Declared(groups, weights, rules, only_if, bounds, integers))
    for breach in sample.breaches:
        warnings.warn(breach, stacklevel=2)
    rng, shifts = private_stream(random_state, "multiple imputation"), Shifts.parse(shift, sample)
    tables = Imputations(notes=[*sample.breaches, *sample.notes, *shifts.notes])
    scope = model.names if isinstance(model, ScopedFormula) else callers_names()
    with serial_blas(len(sample.known)):
        for values in _draws(sample, m, model, scope, shifts, rng, tables.notes, progress):
            tables.append(like_input(X, sample.written(values)))
    return tables


def _draws(
    sample: Sample,
    m: int,
    model: str | None,
    scope: Mapping[str, object],
    shifts: Shifts,
    rng: np.random.Generator,
    notes: list[str],
    progress: bool,
) -> Iterator[Array]:
    """Each table's (terms, rows). It adds to `notes`."""
    if not any(variable.gaps.any() for variable in sample.variables):
        if model is not None:
            Formula.parse(model, sample.encoding, sample.as_chains(1), scope)
        yield from [sample.known] * m
        return
    with tqdm(disable=not progress, desc="Starting", unit=" steps") as bar:
        start = Start.of(sample, bar.update)
    # The limits have their own random stream, so that the other draws do not depend on them.
    sample, limit_notes = with_guessed_limits(start, rng.spawn(1)[0])
    start = replace(start, sample=sample)
    pilot = start.chains(1, frozenset(), rng)
    formula = None if model is None else Formula.parse(model, sample.encoding, pilot, scope)
    if formula is not None and formula.discrete:
        pilot = start.chains(1, formula.discrete, rng)
        formula = Formula.parse(str(model), sample.encoding, pilot, scope)
    first = sample.design | (formula.terms if formula else frozenset())
    plan = Plan.of(Chooser(sample, pilot, start.strengths, first, shifts.terms, rng), formula, progress=progress)
    cautions = [*unseen_pairs(start.standard, sample.encoding.active_terms), *plan.cautions]
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    notes += [*cautions, *(formula.notes if formula else ()), *plan.notes, *limit_notes]
    batches = np.array_split(np.arange(m), min(m, 1 + m * sample.known.size // _CELLS_AT_ONCE))
    strays: list[str] = []
    crossings = Crossings(sample.variables)
    with tqdm(total=m * plan.sweeps, disable=not progress, desc="Drawing", unit="sweep") as bar:
        for batch in batches:
            chains = start.chains(len(batch), formula.discrete if formula else frozenset(), rng)
            if not plan.run(chains, shifts.odds, rng, bar):
                message = "The chains had not settled, so the tables may be biased. Transform any long-tailed column."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
            strays += [each.name for each in sample.variables if each.strays(chains.values)]
            crossings.count(chains)
            shifts.apply(chains, plan.steps, sample, rng.spawn(1)[0])
            sample.structure.repair(chains, shifts.terms)
            yield from chains.values.swapaxes(0, 1)
    notes += crossings.notes()
    if strays:
        notes.append(
            f"Some fills of {name_list(list(dict.fromkeys(strays)))} lie far beyond the observed values, where the "
            "regression is a guess. If a column does not apply to those rows, say so with only_if. Otherwise give "
            "bounds, or transform any column with a long tail."
        )
        warnings.warn(notes[-1], stacklevel=3)
