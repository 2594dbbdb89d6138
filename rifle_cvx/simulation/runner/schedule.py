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
from rifle_cvx.simulation.runner.plan import (
    MethodRun,
    ReplicationTask,
    RunKey,
    SimulationPlan,
    preserved_global_generators,
)
from rifle_cvx.simulation.runner.results import SimulationRuns
from rifle_cvx.simulation.runner.samples import fingerprint, is_mask
from rifle_cvx.simulation.runner.scores import UnreadableAnswerError, features_and_target
from rifle_cvx.simulation.runner.store import StudyHeading, StudyStore, nearly_equal

# One sample may lack a rare category by chance, so a method has this many in which to answer properly.
_TRIAL_REPLICATIONS = 3


def run_plan(
    plan: SimulationPlan, replications: int, path: PathLike | None, workers: Workers, progress: bool
) -> SimulationRuns:
    """Return every run of the plan, taking from the store at `path` those that it holds already."""
    with interrupts_watched():
        # The level and the target are the same at every setting.
        reader = plan.cases[0].reader
        heading = StudyHeading(
            random_state=plan.seed,
            level=reader.level,
            target=reader.target,
            settings=[case.setting.labels for case in plan.cases],
            truth=[case.truth for case in plan.cases],
            fingerprints=[_check_first_sample(plan, position, path is not None) for position in range(len(plan.cases))],
        )
        if path is None:
            return SimulationRuns(heading, _RunScheduler(plan, replications, workers, None).finish(progress))
        with closing(StudyStore(path, heading)) as store:
            _check_methods(plan, store, workers)
            return SimulationRuns(heading, _RunScheduler(plan, replications, workers, store).finish(progress))


def _check_first_sample(plan: SimulationPlan, position: int, is_stored: bool) -> list[float]:
    """Draw a setting's first sample, and return its fingerprint if the study is stored.

    An error that would stop every replication of the setting is raised here, before any method runs.
    """
    case = plan.cases[position]
    try:
        with preserved_global_generators(), ignored_warnings():
            sample, _ = plan.draw(position, 0)
        if is_mask(sample.incomplete) and not is_mask(sample.complete):
            raise TypeError("missing must return the table with its missing values; it gave a mask")
        if case.reader.target is not None:
            features_and_target(sample.test, case.reader.target)
    except Exception as error:
        error.add_note(f"This came from making the data at {case.setting}.")
        raise
    return fingerprint((sample.complete, sample.incomplete)) if is_stored else []


@dataclass
class _RunScheduler:
    """The runs that are done, and the order in which the rest are given to the workers."""

    plan: SimulationPlan
    replications: int
    workers: Workers
    store: StudyStore | None
    done: dict[RunKey, MethodRun] = field(default_factory=dict)

    def finish(self, progress: bool) -> list[MethodRun]:
        """Run whatever is not yet done, and return all the runs in order."""
        self.done = {run.key: run for run in self.store.runs} if self.store else {}
        positions = range(len(self.plan.cases))
        numbers = range(self.replications)
        methods = self.plan.methods
        wanted = [RunKey(position, number, name) for position in positions for number in numbers for name in methods]
        ready = sum(key in self.done for key in wanted)
        with tqdm(total=len(wanted), initial=ready, disable=not progress, unit="fit") as bar:
            self._try_methods(bar)
            # Replication by replication, so that a stopped study has about as many of each setting.
            self._run([self._task(position, number, methods) for number in numbers for position in positions], bar)
        return [self.done[key] for key in wanted]

    def _try_methods(self, bar: tqdm) -> None:
        """Run the first few replications, and stop the study if a method's answers cannot be read.

        Failures are saved only once this has passed, so that a corrected method does not inherit them.
        """
        unanswered = {position: list(self.plan.methods) for position in range(len(self.plan.cases))}
        failed: list[MethodRun] = []
        for number in range(min(_TRIAL_REPLICATIONS, self.replications)):
            tasks = [self._task(position, number, names) for position, names in unanswered.items()]
            failed += self._run(tasks, bar, hold_failures=True)
            for position, names in unanswered.items():
                names[:] = [name for name in names if not _has_answer(self.done[RunKey(position, number, name)])]
        for run in sorted(failed, key=lambda run: run.key):
            if run.method in unanswered[run.setting]:
                self._refuse_wrong_answer(run)
        if self.store:
            self.store.add(failed)

    def _refuse_wrong_answer(self, run: MethodRun) -> None:
        """Raise an error if the run's answer was unreadable or lacked a wanted term. Other failures pass."""
        for issue in run.issues:
            if issue.kind != "wrong answer":
                continue
            if self.store:
                self.store.discard_if_new()
            where = f"method {run.method!r}, at {self.plan.cases[run.setting].setting}"
            error_type = ValueError if issue.term else UnreadableAnswerError
            raise error_type(f"{where}: {issue.message}")

    def _task(self, position: int, number: int, methods: Iterable[str]) -> ReplicationTask:
        """Return the task for replication `number` of the setting at `position`, without the methods already done."""
        return ReplicationTask(
            position, number, tuple(name for name in methods if (position, number, name) not in self.done)
        )

    def _run(self, tasks: list[ReplicationTask], bar: tqdm, hold_failures: bool = False) -> list[MethodRun]:
        """Run the tasks and store their runs. Return the failures that were held back from the store."""
        held = []
        with closing(self.workers.map_unordered(self.plan.run, [task for task in tasks if task.methods])) as finished:
            for runs in finished:
                self.done |= {run.key: run for run in runs}
                held += [run for run in runs if hold_failures and not _has_answer(run)]
                if self.store:
                    self.store.add(run for run in runs if not hold_failures or _has_answer(run))
                bar.update(len(runs))
        return held


def _has_answer(run: MethodRun) -> bool:
    return not any(issue.kind in ("error", "wrong answer") for issue in run.issues)


def _check_methods(plan: SimulationPlan, store: StudyStore, workers: Workers) -> None:
    """Repeat one stored run of each method, since a method may have changed under the same name."""
    first: dict[str, MethodRun] = {}
    for run in sorted(store.runs, key=lambda run: (run.setting, run.replication)):
        if run.method in plan.methods and run.estimates:
            first.setdefault(run.method, run)
    # A method that never gave an estimate has nothing to lose, and may have been mended since.
    store.forget(plan.methods.keys() - first.keys())
    tasks = [ReplicationTask(run.setting, run.replication, (name,)) for name, run in first.items()]
    for (run,) in list(workers.map_unordered(plan.run, tasks)):
        if nearly_equal(run.estimates, first[run.method].estimates):
            continue
        # A second repeat tells a method that has changed from one that is not reproducible.
        ((again,),) = workers.map_unordered(plan.run, [ReplicationTask(run.setting, run.replication, (run.method,))])
        if nearly_equal(run.estimates, again.estimates):
            why = f" ({run.issues[0].message})" if run.issues and not run.estimates else ""
            raise store.refusal(
                f"method {run.method!r} no longer gives its stored result{why}; a new name runs it afresh"
            )
        warnings.warn(
            f"method {run.method!r} gives a different result each time, so its stored results cannot be checked. "
            "Let it take its random numbers from an argument named rng or seed",
            stacklevel=4,
        )
