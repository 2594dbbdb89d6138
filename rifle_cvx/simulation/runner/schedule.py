"""The order of a study's work: check the store, try every method, then run what remains."""

import warnings
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field

from tqdm.auto import tqdm

from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.interrupts import interrupts_watched
from rifle_cvx._utils.replication import Workers
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.simulation.runner.plan import Plan, Run, Task, kept_generators
from rifle_cvx.simulation.runner.results import Results
from rifle_cvx.simulation.runner.samples import fingerprint, is_mask
from rifle_cvx.simulation.runner.scores import Misfit, features_and_target
from rifle_cvx.simulation.runner.store import Heading, Store, alike

# One sample may lack a rare category by chance, so a method has this many in which to answer properly.
_TRIES = 3


def complete(plan: Plan, replications: int, path: PathLike | None, workers: Workers, progress: bool) -> Results:
    """Every run of the plan, from the store where it has them."""
    with interrupts_watched():
        reader, cases = plan.cases[0].reader, plan.cases
        data = [_first_sample(plan, place, path is not None) for place in range(len(cases))]
        labels, truth = [case.setting.labels for case in cases], [case.truth for case in cases]
        heading = Heading(plan.seed, reader.level, reader.target, labels, truth, data)
        if path is None:
            return Results(heading, _Schedule(plan, replications, workers, None).finish(progress))
        with closing(Store(path, heading)) as store:
            _check_methods(plan, store, workers)
            return Results(heading, _Schedule(plan, replications, workers, store).finish(progress))


def _first_sample(plan: Plan, place: int, is_stored: bool) -> list[float]:
    """Its fingerprint. What would stop every replication of a setting is raised here, before any method runs."""
    case = plan.cases[place]
    try:
        with kept_generators(), ignored_warnings():
            sample = plan.draw(place, 0)[0]
        if is_mask(sample.gappy) and not is_mask(sample.complete):
            raise TypeError("missing must return the table with its gaps; it gave a mask")
        if case.reader.target is not None:
            features_and_target(sample.test, case.reader.target)
    except Exception as error:
        error.add_note(f"This came from making the data at {case.setting}.")
        raise
    return fingerprint((sample.complete, sample.gappy)) if is_stored else []


@dataclass
class _Schedule:
    plan: Plan
    replications: int
    workers: Workers
    store: Store | None
    done: dict[tuple[int, int, str], Run] = field(default_factory=dict)

    def finish(self, progress: bool) -> list[Run]:
        self.done = {run[:3]: run for run in self.store.runs} if self.store else {}
        places, numbers, methods = range(len(self.plan.cases)), range(self.replications), self.plan.methods
        wanted = [(place, number, name) for place in places for number in numbers for name in methods]
        ready = sum(key in self.done for key in wanted)
        with tqdm(total=len(wanted), initial=ready, disable=not progress, unit="fit") as bar:
            self._try_methods(bar)
            # Replication by replication, so that a stopped study has about as many of each setting.
            self._run([self._task(place, number, methods) for number in numbers for place in places], bar)
        return [self.done[key] for key in wanted]

    def _try_methods(self, bar: tqdm) -> None:
        """Failures are saved only once this has passed, so that a mended method is not haunted by them."""
        untried = {place: list(self.plan.methods) for place in range(len(self.plan.cases))}
        failed: list[Run] = []
        for number in range(min(_TRIES, self.replications)):
            failed += self._run([self._task(place, number, names) for place, names in untried.items()], bar, hold=True)
            for place, names in untried.items():
                names[:] = [name for name in names if not _is_answer(self.done[place, number, name])]
        for run in sorted(failed, key=lambda run: run[:3]):
            for problem in run.problems if run.method in untried[run.setting] else []:
                if problem.kind == "wrong answer":
                    if self.store:
                        self.store.discard_if_new()
                    where = f"method {run.method!r}, at {self.plan.cases[run.setting].setting}"
                    raise (ValueError if problem.term else Misfit)(f"{where}: {problem.message}")
        if self.store:
            self.store.add(failed)

    def _task(self, place: int, number: int, methods: Iterable[str]) -> Task:
        return Task(place, number, tuple(name for name in methods if (place, number, name) not in self.done))

    def _run(self, tasks: list[Task], bar: tqdm, hold: bool = False) -> list[Run]:
        """Returns the failures that were held back from the store."""
        held = []
        with closing(self.workers.map_unordered(self.plan.run, [task for task in tasks if task.methods])) as finished:
            for runs in finished:
                self.done |= {run[:3]: run for run in runs}
                held += [run for run in runs if hold and not _is_answer(run)]
                if self.store:
                    self.store.add(run for run in runs if not hold or _is_answer(run))
                bar.update(len(runs))
        return held


def _is_answer(run: Run) -> bool:
    return not any(problem.kind in ("error", "wrong answer") for problem in run.problems)


def _check_methods(plan: Plan, store: Store, workers: Workers) -> None:
    """A name says nothing of what a method now does, so each repeats one stored run."""
    first: dict[str, Run] = {}
    for run in sorted(store.runs, key=lambda run: run[:2]):
        if run.method in plan.methods and run.estimates:
            first.setdefault(run.method, run)
    # A method that never gave an estimate has nothing to lose, and may have been mended since.
    store.forget(plan.methods.keys() - first.keys())
    tasks = [Task(*run[:2], (name,)) for name, run in first.items()]
    for (run,) in list(workers.map_unordered(plan.run, tasks)):
        if alike(run.estimates, first[run.method].estimates):
            continue
        ((again,),) = workers.map_unordered(plan.run, [Task(*run[:2], (run.method,))])
        if alike(run.estimates, again.estimates):
            why = "".join(f" ({each.message})" for each in run.problems[:1] if not run.estimates)
            raise store.refusal(
                f"method {run.method!r} no longer gives its stored result{why}; a new name runs it afresh"
            )
        warnings.warn(
            f"method {run.method!r} gives a different result each time, so its stored results cannot be checked. "
            "Let it take its random numbers from an argument named rng or seed",
            stacklevel=4,
        )
