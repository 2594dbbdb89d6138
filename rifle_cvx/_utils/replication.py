"""Running tasks and seeded Monte Carlo replications: in this process, in several, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from tqdm.auto import tqdm

from rifle_cvx._compat.joblib import backend_can_stream
from rifle_cvx._utils.checks import check_count
from rifle_cvx._utils.seeds import private_stream

ResultRow = dict[str, Any]
Task = TypeVar("Task")
Result = TypeVar("Result")

# A round has this many tasks for each worker. With fewer, more time would go on waiting for its slowest task.
_TASKS_PER_ROUND = 8


class DaskClient(Protocol):
    """The part of a Dask client's interface that is used here."""

    def map(self, function: Callable[..., object], tasks: Iterable[object], /, *, pure: bool) -> list[object]:
        """Submit the tasks, and return their futures."""

    def cancel(self, futures: list[object], /) -> object:
        """Give up the futures' tasks."""


class Workers(NamedTuple):
    """Where tasks run: on joblib's `n_jobs` processes, or on a Dask client if there is one."""

    n_jobs: int | None = None
    client: DaskClient | None = None

    def map_unordered(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Generator[Result, None, None]:
        """Yield the results in the order that they finish. Closing the generator gives up the other tasks."""
        if not tasks:
            return
        if self.client is not None:
            from distributed import as_completed

            futures = self.client.map(function, tasks, pure=False)
            try:
                yield from (future.result() for future in as_completed(futures))  # type: ignore[no-untyped-call]
            finally:
                self.client.cancel(futures)
        elif effective_n_jobs(self.n_jobs) == 1:
            yield from map(function, tasks)
        else:
            yield from _on_joblib(function, tasks, self.n_jobs)


def _on_joblib(function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None) -> Iterator[Result]:
    """Yield the results from joblib's workers.

    A backend that cannot hand results over as they finish gets rounds of tasks, so that an interrupt loses few.
    """
    if backend_can_stream():
        yield from Parallel(n_jobs=n_jobs, return_as="generator_unordered")(map(delayed(function), tasks))
        return
    # The "multiprocessing" backend's own pickler refuses lambdas and closures.
    call = delayed(wrap_non_picklable_objects(partial(function), keep_wrapper=False))
    round_size = _TASKS_PER_ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(tasks), round_size):
            yield from parallel(map(call, tasks[start : start + round_size]))


class _Replication(NamedTuple):
    """One run of a trial. `seed` holds the user's seed, the position of the setting, and `number`."""

    setting: ResultRow
    number: int
    seed: list[int]


class _ReplicationResult(NamedTuple):
    """The rows of one run. Sorting by `seed` restores the order of the tasks."""

    seed: list[int]
    rows: list[ResultRow]


def replicate(
    trial: Callable[..., list[ResultRow]],
    settings: Sequence[ResultRow],
    replications: int,
    random_state: int,
    n_jobs: int | None,
    client: DaskClient | None,
    progress: bool,
) -> pd.DataFrame:
    """Run `trial(rng, **setting)` repeatedly for each setting, and gather the rows that it returns.

    Each run has its own seed, so the results do not depend on the number of workers.
    """
    replications = check_count("replications", replications, least=2)
    seed = check_count("random_state", random_state, least=0)
    tasks = [
        _Replication(setting, number, seed=[seed, position, number])
        for position, setting in enumerate(settings)
        for number in range(replications)
    ]
    finished = Workers(n_jobs, client).map_unordered(partial(_run_replication, trial), tasks)
    results = sorted(tqdm(finished, total=len(tasks), disable=not progress), key=lambda result: result.seed)
    return pd.DataFrame([row for result in results for row in result.rows])


def _run_replication(trial: Callable[..., list[ResultRow]], task: _Replication) -> _ReplicationResult:
    """Run the trial once, and label its rows with the setting and the number of the replication."""
    rows = trial(private_stream(task.seed, "replication"), **task.setting)
    return _ReplicationResult(task.seed, [task.setting | row | {"replication": task.number} for row in rows])
