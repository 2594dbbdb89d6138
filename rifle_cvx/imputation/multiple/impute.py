"""Multiple imputation by chained equations: the public function, and the stages that it runs."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from rifle_cvx._utils.checks import Array, check_count, name_list
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.formulas.scope import ScopedFormula, callers_names
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.data import ImputationData, ImputationOptions
from rifle_cvx.imputation.multiple.delta_adjustment import DeltaAdjustment
from rifle_cvx.imputation.multiple.guessed_limits import ScaleCrossings, with_guessed_limits
from rifle_cvx.imputation.multiple.initial_values import InitialModel
from rifle_cvx.imputation.multiple.selection import ModelSelector
from rifle_cvx.imputation.multiple.smcfcs.formula import AnalysisFormula
from rifle_cvx.imputation.multiple.specification import specify
from rifle_cvx.moments.assumptions import unobserved_pair_notes
from rifle_cvx.preprocessing.bounds import BoundsLike
from rifle_cvx.preprocessing.frames import ColumnLike, Frame, TableLike, imputed_like_input
from rifle_cvx.preprocessing.inputs import as_table

# Chains run side by side, which is faster, in batches of about this many values, which limits the memory.
_VALUES_PER_BATCH = 2_000_000

_NOT_CONVERGED = (
    "The chains had not converged, so the imputed data sets may be biased. Transform any long-tailed column."
)


class Imputations(list["Frame | np.ndarray"]):
    """The list of imputed data sets that `multiple_impute` returns.

    Parameters
    ----------
    tables : iterable of DataFrame or ndarray
        The imputed data sets.
    notes : iterable of str
        The notes to keep with them.

    Attributes
    ----------
    notes : list of str
        What was found in the data and decided automatically, such as nonlinear terms and limits.
    """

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
    bounds: BoundsLike | None = None,
    integers: bool | str = "auto",
    random_state: Seed = 0,
    progress: bool = False,
) -> Imputations:
    """Create `m` imputed data sets by chained equations (fully conditional specification).

    Their differences carry the uncertainty of the missing values, and `pool` combines analyses of them by Rubin's
    rules. The values are assumed to be missing at random (MAR), unless `shift` says otherwise.

    Parameters
    ----------
    X : DataFrame or array-like of shape (n_rows, n_columns)
        The incomplete table. Give every column of the later analysis, the outcome included.
    m : int, default=20
        The number of imputed data sets.
    model : str, optional
        The analysis formula, such as ``"y ~ a * b"``. Its covariates are then imputed by substantive-model-compatible
        FCS (SMC-FCS), so that they agree with its interactions and transforms.
    groups : column name or array-like, optional
        The cluster labels, for two-level imputation with random intercepts.
    weights : column name or array-like, optional
        The sampling weights.
    rules : str or collection of str, optional
        Linear equalities and inequalities that each row must meet, such as ``"total == rent + food"``.
    only_if : dict, optional
        The condition under which a column applies, such as ``{"miles": "owns_car"}``. Elsewhere it stays empty.
    shift : dict, optional
        Delta adjustments by column: how far its missing values lie from their imputations under MAR. For a binary
        column the shift is in log odds.
    bounds : dict or array-like, optional
        Limits by column, such as ``{"age": (0, None)}``. A column that it leaves out gets a limit only where the data
        show one, and `notes` names it. ``(None, None)`` removes such a guess.
    integers : bool or "auto", default="auto"
        Whether a column whose observed values are all integers is imputed with integers. "auto" is True for a
        DataFrame, and False for an array.
    random_state : int, Generator or None, default=0
        The seed of the random draws.
    progress : bool, default=False
        Whether to show a progress bar for each stage.

    Returns
    -------
    Imputations
        A list of `m` completed copies of `X`. Its attribute `notes` says what was decided automatically.

    Notes
    -----
    Each data set is the last state of its own chain. Each column is drawn from its regression on the others, with
    the nonlinear terms, skew and heteroscedasticity that its observed rows show. Continuous columns get Bayesian
    linear regression draws, binary ones logistic draws, and discrete or bounded ones predictive mean matching.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rifle_cvx as rc
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"x": rng.normal(size=100)})
    >>> table["y"] = table["x"] + rng.normal(size=100)
    >>> table.loc[:19, "x"] = np.nan
    >>> imputed = rc.multiple_impute(table, 5)
    >>> len(imputed), int(imputed[0].isna().sum().sum())
    (5, 0)
    """
    check_count("m", m)
    if model is not None and not isinstance(model, str):
        raise TypeError(f"model must be a formula, such as 'y ~ a * b'; got a {type(model).__name__}")
    data = ImputationData.prepare(as_table(X), ImputationOptions(groups, weights, rules, only_if, bounds, integers))
    for violation in data.violations:
        warnings.warn(violation, stacklevel=2)
    rng = private_stream(random_state, "multiple imputation")
    deltas = DeltaAdjustment.parse(shift, data)
    imputations = Imputations(notes=[*data.violations, *data.notes, *deltas.notes])
    # The caller's names, such as `np`, in which the formula's functions are looked up.
    scope = model.names if isinstance(model, ScopedFormula) else callers_names()
    with serial_blas(len(data.known)):
        for values in _run_chains(data, m, model, scope, deltas, rng, imputations.notes, progress):
            imputations.append(imputed_like_input(X, data.imputed_table(values)))
    return imputations


def _run_chains(
    data: ImputationData,
    m: int,
    model: str | None,
    scope: Mapping[str, object],
    deltas: DeltaAdjustment,
    rng: np.random.Generator,
    notes: list[str],
    progress: bool,
) -> Iterator[Array]:
    """Yield the final values (terms, rows) of each of m chains, and append to `notes`."""
    if not any(variable.is_missing.any() for variable in data.variables):
        if model is not None:
            # A wrong formula is refused even if there is nothing to impute.
            AnalysisFormula.parse(model, data.encoding, data.incomplete_chains(1), scope)
        yield from [data.known] * m
        return

    # Fit the model of the initial values, and guess limits with its help.
    with tqdm(disable=not progress, desc="Starting", unit=" steps") as bar:
        initial = InitialModel.fit(data, bar.update)
    # The limits have their own random stream, so that the other draws do not depend on them.
    data, limit_notes = with_guessed_limits(initial, rng.spawn(1)[0])
    initial = replace(initial, data=data)

    # Choose the imputation models and methods.
    pilot, formula = _draw_pilot(initial, model, scope, rng)
    priority_terms = data.weight_terms | (formula.terms if formula else frozenset())
    selector = ModelSelector(data, pilot, initial.partial_correlations, priority_terms, rng)
    specification = specify(selector, formula, deltas.shifted_terms, progress=progress)
    for caution in [*unobserved_pair_notes(initial.standardised, data.encoding.active_terms), *specification.cautions]:
        warnings.warn(caution, stacklevel=3)
        notes.append(caution)
    if formula:
        notes += formula.notes
    notes += specification.notes
    notes += limit_notes

    # Iterate the chains, a batch at a time, and apply the delta adjustments.
    equations = specification.equations
    categorical_terms = formula.categorical_terms if formula else frozenset()
    n_batches = min(m, 1 + m * data.known.size // _VALUES_PER_BATCH)
    extrapolated: list[str] = []
    crossings = ScaleCrossings(data.variables)
    with tqdm(total=m * equations.n_iterations, disable=not progress, desc="Imputing", unit="iteration") as bar:
        for batch in np.array_split(np.arange(m), n_batches):
            chains = initial.draw_chains(len(batch), categorical_terms, rng)
            has_converged = equations.run(chains, deltas.log_odds, rng, bar)
            if not has_converged:
                warnings.warn(_NOT_CONVERGED, ConvergenceWarning, stacklevel=3)
            extrapolated += [variable.name for variable in data.variables if variable.is_extrapolated(chains.values)]
            crossings.record(chains)
            deltas.shift_numbers(chains, equations.steps, data, rng.spawn(1)[0])
            data.constraints.enforce_rules(chains, deltas.shifted_terms)
            yield from chains.values.swapaxes(0, 1)
    notes += crossings.notes()
    if extrapolated:
        notes.append(_extrapolation_note(extrapolated))
        warnings.warn(notes[-1], stacklevel=3)


def _draw_pilot(
    initial: InitialModel, model: str | None, scope: Mapping[str, object], rng: np.random.Generator
) -> tuple[Chains, AnalysisFormula | None]:
    """Draw the one completed table from which the models are chosen, and read the analysis formula in it."""
    pilot = initial.draw_chains(1, frozenset(), rng)
    if model is None:
        return pilot, None
    formula = AnalysisFormula.parse(model, initial.data.encoding, pilot, scope)
    if formula.categorical_terms:
        # The formula treats some numeric columns as categorical. The first pilot imputed values between their
        # levels, which the formula took for more levels, so draw again with observed values only.
        pilot = initial.draw_chains(1, formula.categorical_terms, rng)
        formula = AnalysisFormula.parse(str(model), initial.data.encoding, pilot, scope)
    return pilot, formula


def _extrapolation_note(names: Sequence[str]) -> str:
    return (
        f"Some imputed values of {name_list(list(dict.fromkeys(names)))} lie far beyond the observed values, where "
        "the regression is a guess. If a column does not apply to those rows, say so with only_if. Otherwise give "
        "bounds, or transform any column with a long tail."
    )
