"""A simulation study of any methods."""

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
from rifle_cvx.simulation.runner.answers import Reader, is_result
from rifle_cvx.simulation.runner.plan import Case, Plan, Truth, answer, kept_generators
from rifle_cvx.simulation.runner.results import COLUMNS
from rifle_cvx.simulation.runner.samples import Population, Sample, Source
from rifle_cvx.simulation.runner.schedule import complete
from rifle_cvx.simulation.runner.scores import MEASURE_OF, Misfit
from rifle_cvx.simulation.runner.settings import EXTRAS, RESERVED, Call, Setting, crossed, listed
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
    design : a function (n, rng) → table, or a real table to draw rows from, or a dict of either.
    methods : a dict of functions of a table. Each returns a statsmodels or pooled result, a dict of each term's
        estimate or (estimate, standard error), a filled table, a model that predicts, or a tuple of those. It may
        also take, by name, `rng`, `seed`, `random_state`, and the `complete` table.
    truth : each term's true value, or a function of the factors that gives them. For a real table it is the first
        method's fit to all of it, unless it names another method or is itself one. A term without one gets a mean.
    missing : a function (table, rate, rng) → table with gaps, or a dict of them. With a rate, None is `mcar`.
    factors : each name's values, or a dict of labels and values. Any function above gets those that it names.
    target : the column on which to score the predictions of a returned model, for new rows.
    store : a file that keeps the results as they finish. The same call resumes, or adds replications and methods.
    n_jobs, client : joblib's number of processes, or a Dask client to run on. Neither changes a result.
    """
    check_count("replications", replications)
    level, seed = check_probability("level", level), check_count("random_state", random_state, least=0)
    target = target.item() if isinstance(target, np.generic) else target
    if not isinstance(target, str | int | None):
        raise TypeError(f"target must be the name or position of one column; got a {type(target).__name__}")
    own = _own_factors(factors)
    settings = crossed(_grid(design, missing, n, rate) | own)
    names = [*settings[0].labels]
    if not isinstance(methods, Mapping) or not methods or not all(isinstance(name, str) for name in methods):
        raise TypeError("methods must be a dict of names and functions, such as {'complete cases': fit}")
    calls = {name: Call.of(f"method {name!r}", each, ("table",), [*EXTRAS, *names]) for name, each in methods.items()}
    sources = [_source(each, design, missing, rate is not None) for each in settings]
    truths = _Truths(truth, calls, target is not None, seed)
    known = [truths.at(setting, source) for setting, source in zip(settings, sources, strict=True)]
    users = [*calls.values(), *truths.calls, *(part for each in sources for part in (each.design, each.missing))]
    if idle := [name for name in own if not any(name in getattr(user, "names", ()) for user in users)]:
        raise ValueError(f"no design, way of making gaps or method has an argument named {name_list(idle)}")
    readers = [Reader(None if each is None else list(each), level, target) for each in known]
    plan = Plan(list(map(Case, settings, sources, readers, known)), calls, seed)
    results = complete(plan, replications, store, Workers(n_jobs, client), progress)
    if note := results.failure_note():
        warnings.warn(note, stacklevel=2)
    return Simulation(results, plan)


def _own_factors(factors: Mapping[str, object] | None) -> dict[str, object]:
    if factors is not None and not (isinstance(factors, Mapping) and all(isinstance(name, str) for name in factors)):
        raise TypeError("factors must be a dict of names and their values, such as {'slope': (0, 0.5)}")
    if taken := [name for name in factors or {} if name in (*RESERVED, *COLUMNS)]:
        raise ValueError(f"a factor cannot be named {name_list(taken)}, which the study itself uses")
    return dict(factors or {})


def _grid(design: object, missing: object, n: object, rate: object) -> dict[str, object]:
    if n is None and (callable(design) or isinstance(design, Mapping)):
        raise TypeError("give n, the number of rows in a sample")
    if rate is None and missing is not None:
        raise TypeError("give the rate at which `missing` is to make gaps, such as rate=0.3")
    sizes = [len(Population.of(design))] if n is None else [check_count("n", each) for each in listed("n", n)]
    rates = [0.0] if rate is None else [check_number("rate", each) for each in listed("rate", rate)]
    several = {
        name: list(each) for name, each in (("design", design), ("missing", missing)) if isinstance(each, Mapping)
    }
    return {"n": sizes, "rate": rates} | several


def _source(setting: Setting, design: object, missing: object, has_rate: bool) -> Source:
    design = design[setting.values["design"]] if isinstance(design, Mapping) else design
    missing = missing[setting.values["missing"]] if isinstance(missing, Mapping) else missing
    offered = [*setting.labels, "replication"]
    drawn = Call.of("design", design, ("n", "rng"), offered) if callable(design) else Population.of(design)
    # A design that takes the rate makes its own gaps.
    if missing is None and has_rate and "missing" not in setting.values and "rate" not in getattr(drawn, "names", ()):
        missing = mcar
    return Source(drawn, None if missing is None else Call.of("missing", missing, ("table", "rate", "rng"), offered))


class _Truths:
    """The true values at each setting. `calls` has the user's functions that were asked."""

    def __init__(self, truth: object, methods: dict[str, Call], predicts: bool, seed: int) -> None:
        self.truth, self.methods, self.predicts, self.seed = truth, methods, predicts, seed
        self.calls: list[Call] = []
        self._fits: dict[tuple[object, ...], Truth | None] = {}

    def at(self, setting: Setting, source: Source) -> Truth | None:
        truth, is_real = self.truth, isinstance(source.design, Population)
        if isinstance(truth, str) and not is_real:
            raise TypeError("truth can name a method only if the design is a real table")
        if is_real and (truth is None or isinstance(truth, str)):
            name = next(iter(self.methods)) if truth is None else check_choice("truth", truth, self.methods)
            return self._full_fit(self.methods[name], setting, source)
        if not callable(truth):
            return None if truth is None else _true_values(truth)
        if is_real and next(iter(inspect.signature(truth).parameters), "n") not in setting.labels:
            self.calls.append(Call.of("truth", truth, ("table",), [*EXTRAS, *setting.labels]))
            return self._full_fit(self.calls[-1], setting, source)
        self.calls.append(Call.of("truth", truth, (), setting.labels))
        return _true_values(self.calls[-1](setting.values))

    def _full_fit(self, method: Call, setting: Setting, source: Source) -> Truth | None:
        key = tuple(setting.labels.get(name) for name in ("design", *method.names))
        if key not in self._fits:
            whole = Sample(source.design.table, source.design.table)  # type: ignore[union-attr]
            with kept_generators():
                try:
                    fit = answer(
                        method, setting.values | {"replication": 0}, whole, private_stream(self.seed, "full fit")
                    )
                except Exception as error:
                    error.add_note("This came from fitting the whole table, for the truth.")
                    raise
            try:
                only_predicts = self.truth is None and self.predicts and hasattr(fit, "predict") and not is_result(fit)
                found = {} if only_predicts else Reader().read(fit, whole)[0]
            except Misfit as error:
                if self.truth is not None:
                    raise TypeError(f"the fit that gives the truth is unusable: {error}") from None
                found = {}  # It fills tables; if it does not, its first replication says so.
            values = {term: each.estimate for term, each in found.items() if term not in MEASURE_OF}
            self._fits[key] = _true_values(values) if values else None
        return self._fits[key]


def _true_values(truth: object) -> Truth:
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
