"""Tasks and seeded replications, in this process, in several, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from rifle_cvx._utils.checks import check_count
from rifle_cvx._utils.seeds import private_stream

Row = dict[str, Any]
Task = TypeVar("Task")
Result = TypeVar("Result")

# For each worker. With fewer, the workers would spend more of their time waiting for a round's slowest task.
_TASKS_PER_ROUND = 8


class Client(Protocol):
    """What is used of a Dask client."""

    def map(self, function: Callable[..., object], tasks: Iterable[object], /, *, pure: bool) -> list[object]: ...

    def cancel(self, futures: list[object], /) -> object: ...


class Workers(NamedTuple):
    """joblib's number of processes, or a Dask client to run on."""

    n_jobs: int | None = None
    client: Client | None = None

    def finished(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Generator[Result, None, None]:
        """The results in the order that they finish. Closing the generator gives up the tasks that remain."""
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
    """A backend that cannot hand results over as they finish gets rounds of tasks, so that an interrupt loses few."""
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs=n_jobs, return_as="generator_unordered")(map(delayed(function), tasks))
        return
    # The "multiprocessing" backend's own pickler refuses lambdas and closures.
    call = delayed(wrap_non_picklable_objects(partial(function), keep_wrapper=False))
    size = _TASKS_PER_ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(tasks), size):
            yield from parallel(map(call, tasks[start : start + size]))


def replicate(
    trial: Callable[..., list[Row]],
    settings: Sequence[Row],
    replications: int,
    random_state: int,
    n_jobs: int | None,
    client: Client | None,
    progress: bool,
) -> pd.DataFrame:
    """The rows of `trial(rng, **setting)`. Each run has its own seed, so the workers' number changes nothing."""
    numbers = range(check_count("replications", replications, least=2))
    seed = check_count("random_state", random_state, least=0)
    tasks = [(setting, number, [seed, place, number]) for place, setting in enumerate(settings) for number in numbers]
    finished = Workers(n_jobs, client).finished(partial(_run, trial), tasks)
    results = sorted(tqdm(finished, total=len(tasks), disable=not progress), key=lambda result: result[0])
    return pd.DataFrame([row for _, rows in results for row in rows])


def _run(trial: Callable[..., list[Row]], task: tuple[Row, int, list[int]]) -> tuple[list[int], list[Row]]:
    setting, number, seed = task
    rows = trial(private_stream(seed, "replication"), **setting)
    return seed, [setting | row | {"replication": number} for row in rows]
