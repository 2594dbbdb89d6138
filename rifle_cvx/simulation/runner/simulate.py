"""The entry point for a simulation study of any methods: it checks the arguments, builds the plan, and runs it."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import check_choice, check_count, check_number, check_probability, name_list
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.replication import DaskClient, Workers
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.simulation.missingness import mcar
from rifle_cvx.simulation.runner.answers import AnswerReader, is_result
from rifle_cvx.simulation.runner.plan import (
    PlannedSetting,
    SimulationPlan,
    Truth,
    call_method,
    preserved_global_generators,
)
from rifle_cvx.simulation.runner.results import COLUMNS
from rifle_cvx.simulation.runner.samples import DataSource, Population, SimulatedSample
from rifle_cvx.simulation.runner.schedule import run_plan
from rifle_cvx.simulation.runner.scores import MEASURE_OF, UnreadableAnswerError
from rifle_cvx.simulation.runner.settings import (
    METHOD_ARGUMENTS,
    RESERVED_NAMES,
    GridSetting,
    UserFunction,
    as_list,
    factorial_grid,
)
from rifle_cvx.simulation.runner.simulation import Simulation

Function = Callable[..., object]


def simulate(
    design: "Function | TableLike | Mapping[str, Function | TableLike]",
    methods: Mapping[str, Function],
    *,
    truth: Mapping[str, float | None] | Sequence[float] | Function | str | None = None,
    missing: Function | Mapping[str, Function] | None = None,
    n: int | Sequence[int] | None = None,
    rate: float | Sequence[float] | None = None,
    factors: Mapping[str, object] | None = None,
    target: str | int | None = None,
    level: float = 0.95,
    replications: int = 1000,
    random_state: int = 0,
    store: PathLike | None = None,
    n_jobs: int | None = None,
    client: DaskClient | None = None,
    progress: bool = True,
) -> Simulation:
    """Run every method on the same samples, at every combination of `n`, `rate` and the `factors`.

    Parameters
    ----------
    design : callable, table or dict
        A function (n, rng) → table, or a real table to draw rows from, or a dict of either.
    methods : dict of str to callable
        Functions of a table. Each returns a statsmodels or pooled result, a dict of each term's estimate or
        (estimate, standard error), an imputed table, a model that predicts, or a tuple of those. It may also take,
        by name, `rng`, `seed`, `random_state`, `replication`, and the `complete` table.
    truth : dict, sequence, callable or str, optional
        Each term's true value, or a function of the factors that gives them. For a real table it is the first
        method's fit to all of it, unless it names another method or is itself one. A term without a true value
        gets a mean in place of a bias.
    missing : callable or dict, optional
        The missingness mechanism, a function (table, rate, rng) → incomplete table, or a dict of them. With a
        `rate`, the default is `mcar`.
    n : int or sequence of int, optional
        The sample sizes. For a real table, the default is its number of rows.
    rate : float or sequence of float, optional
        The rates of missingness.
    factors : dict, optional
        Each further factor's values, or a dict of labels and values. Any function above gets those that it names.
    target : str or int, optional
        The column on which to score a returned model's predictions for new rows.
    level : float, default 0.95
        The confidence level of the intervals. Tests reject at 1 − `level`.
    replications : int, default 1000
        The number of samples at each setting.
    random_state : int, default 0
        The seed of the whole study.
    store : path, optional
        A file that keeps the results as they finish. The same call resumes, or adds replications and methods.
    n_jobs : int, optional
        joblib's number of processes. It does not change the results.
    client : dask.distributed.Client, optional
        A Dask client to run on. It does not change the results.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Simulation
        The performance measures, with their Monte Carlo standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> from rifle_cvx import diagnostics as dx
    >>> methods = {"available cases": lambda table: np.nanmean(table[:, 0])}
    >>> study = dx.simulate(dx.normal_design(2), methods, truth=0.0, n=50, rate=0.3, replications=5, progress=False)
    >>> list(study.table["measure"])
    ['bias', 'empirical_se', 'rmse', 'failures']
    """
    check_count("replications", replications)
    level = check_probability("level", level)
    seed = check_count("random_state", random_state, least=0)
    target = target.item() if isinstance(target, np.generic) else target
    if not isinstance(target, str | int | None):
        raise TypeError(f"target must be the name or position of one column; got a {type(target).__name__}")
    user_factors = _checked_factors(factors)
    settings = factorial_grid(_built_in_factors(design, missing, n, rate) | user_factors)
    calls = _checked_methods(methods, list(settings[0].labels))
    sources = [_source(setting, design, missing, rate is not None) for setting in settings]
    resolver = _TruthResolver(truth, calls, target is not None, seed)
    truths = [resolver.at(setting, source) for setting, source in zip(settings, sources, strict=True)]
    _refuse_unused_factors(list(user_factors), [*calls.values(), *resolver.calls], sources)

    cases = []
    for setting, source, true_values in zip(settings, sources, truths, strict=True):
        terms = None if true_values is None else list(true_values)
        cases.append(PlannedSetting(setting, source, AnswerReader(terms, level, target), true_values))
    plan = SimulationPlan(cases, calls, seed)
    results = run_plan(plan, replications, store, Workers(n_jobs, client), progress)
    note = results.failure_note()
    if note:
        warnings.warn(note, stacklevel=2)
    return Simulation(results, plan)


def _checked_factors(factors: Mapping[str, object] | None) -> dict[str, object]:
    if factors is None:
        return {}
    if not isinstance(factors, Mapping) or not all(isinstance(name, str) for name in factors):
        raise TypeError("factors must be a dict of names and their values, such as {'slope': (0, 0.5)}")
    taken = [name for name in factors if name in RESERVED_NAMES or name in COLUMNS]
    if taken:
        raise ValueError(f"a factor cannot be named {name_list(taken)}, which the study itself uses")
    return dict(factors)


def _checked_methods(methods: Mapping[str, Function], factor_names: list[str]) -> dict[str, UserFunction]:
    if not isinstance(methods, Mapping) or not methods or not all(isinstance(name, str) for name in methods):
        raise TypeError("methods must be a dict of names and functions, such as {'complete cases': fit}")
    offered = [*METHOD_ARGUMENTS, *factor_names]
    return {name: UserFunction.of(f"method {name!r}", method, ("table",), offered) for name, method in methods.items()}


def _refuse_unused_factors(factors: list[str], functions: list[UserFunction], sources: list[DataSource]) -> None:
    """Refuse a factor that no function takes, which is most likely misspelt."""
    generators = [
        part for source in sources for part in (source.design, source.missing) if isinstance(part, UserFunction)
    ]
    used = {name for function in functions + generators for name in function.names}
    unused = [name for name in factors if name not in used]
    if unused:
        raise ValueError(f"no design, missingness mechanism or method has an argument named {name_list(unused)}")


def _built_in_factors(design: object, missing: object, n: object, rate: object) -> dict[str, object]:
    """Return the levels of `n` and `rate`, and of `design` and `missing` where they are dicts."""
    if n is None and (callable(design) or isinstance(design, Mapping)):
        raise TypeError("give n, the number of rows in a sample")
    if rate is None and missing is not None:
        raise TypeError("give the rate at which `missing` is to remove values, such as rate=0.3")
    sizes = [len(Population.of(design))] if n is None else [check_count("n", size) for size in as_list("n", n)]
    rates = [0.0] if rate is None else [check_number("rate", value) for value in as_list("rate", rate)]
    factors: dict[str, object] = {"n": sizes, "rate": rates}
    if isinstance(design, Mapping):
        factors["design"] = list(design)
    if isinstance(missing, Mapping):
        factors["missing"] = list(missing)
    return factors


def _source(setting: GridSetting, design: object, missing: object, has_rate: bool) -> DataSource:
    """Choose the design and the missingness mechanism of one setting."""
    design = design[setting.values["design"]] if isinstance(design, Mapping) else design
    missing = missing[setting.values["missing"]] if isinstance(missing, Mapping) else missing
    offered = [*setting.labels, "replication"]
    drawn = UserFunction.of("design", design, ("n", "rng"), offered) if callable(design) else Population.of(design)
    # A design that takes the rate removes its own values.
    if missing is None and has_rate and "missing" not in setting.values and "rate" not in getattr(drawn, "names", ()):
        missing = mcar
    return DataSource(
        drawn, None if missing is None else UserFunction.of("missing", missing, ("table", "rate", "rng"), offered)
    )


class _TruthResolver:
    """Works out the true values at each setting. `calls` collects the user's functions that it has called."""

    def __init__(self, truth: object, methods: dict[str, UserFunction], predicts: bool, seed: int) -> None:
        self.truth = truth
        self.methods = methods
        self.predicts = predicts
        self.seed = seed
        self.calls: list[UserFunction] = []
        self._fits: dict[tuple[object, ...], Truth | None] = {}

    def at(self, setting: GridSetting, source: DataSource) -> Truth | None:
        """Return each term's true value at a setting, or None if there are none."""
        truth = self.truth
        is_real = isinstance(source.design, Population)
        if isinstance(truth, str) and not is_real:
            raise TypeError("truth can name a method only if the design is a real table")
        if is_real and (truth is None or isinstance(truth, str)):
            name = next(iter(self.methods)) if truth is None else check_choice("truth", truth, self.methods)
            return self._full_fit(self.methods[name], setting, source)
        if not callable(truth):
            return None if truth is None else _true_values(truth)
        if is_real and _takes_table(truth, setting):
            method = UserFunction.of("truth", truth, ("table",), [*METHOD_ARGUMENTS, *setting.labels])
            self.calls.append(method)
            return self._full_fit(method, setting, source)
        function = UserFunction.of("truth", truth, (), setting.labels)
        self.calls.append(function)
        return _true_values(function(setting.values))

    def _full_fit(self, method: UserFunction, setting: GridSetting, source: DataSource) -> Truth | None:
        """Return a method's estimates on the whole real table, fitted once for each value of the factors it takes."""
        key = tuple(setting.labels.get(name) for name in ("design", *method.names))
        if key not in self._fits:
            whole = SimulatedSample(source.design.table, source.design.table)  # type: ignore[union-attr]
            offered = setting.values | {"replication": 0}
            with preserved_global_generators():
                try:
                    fit = call_method(method, offered, whole, private_stream(self.seed, "full fit"))
                except Exception as error:
                    error.add_note("This came from fitting the whole table, for the truth.")
                    raise
            self._fits[key] = self._read_truth(fit, whole)
        return self._fits[key]

    def _read_truth(self, fit: object, whole: SimulatedSample) -> Truth | None:
        # A model that is scored only on its predictions has no terms that need a truth.
        only_predicts = self.truth is None and self.predicts and hasattr(fit, "predict") and not is_result(fit)
        if only_predicts:
            return None
        try:
            estimates, _ = AnswerReader().read(fit, whole)
        except UnreadableAnswerError as error:
            if self.truth is not None:
                raise TypeError(f"the fit that gives the truth is unusable: {error}") from None
            # The method presumably imputes. If it does not, its first replication says so.
            return None
        values = {term: value.estimate for term, value in estimates.items() if term not in MEASURE_OF}
        return _true_values(values) if values else None


def _takes_table(function: Function, setting: GridSetting) -> bool:
    """Tell a method from a function of the factors, by whether its first argument is a factor."""
    parameters = list(inspect.signature(function).parameters)
    return bool(parameters) and parameters[0] not in setting.labels


def _true_values(truth: object) -> Truth:
    """Check a number, a sequence or a dict of true values, and return them by term."""
    if isinstance(truth, Real):
        truth = {"estimate": truth}
    elif isinstance(truth, list | tuple | np.ndarray):
        truth = dict(enumerate(truth))
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise TypeError(f"truth must give each term's true value, as {{'x': 2.0}} does; got {truth!r:.60}")
    for term, value in truth.items():
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"the truth of {term!r} must be a finite number, or None if there is none; got {value!r}")
    return {str(term): None if value is None else float(value) for term, value in truth.items()}
