"""How the package uses the machine's cores.

Parallel work runs on the package's own pools of threads. A pool never has more threads than BLAS may use, so the
user's limits on BLAS hold for it too.

- `thread_map` uses that many threads, and holds BLAS to one thread meanwhile, so that the two do not compete.
- `thread_stream` uses at most four, and leaves BLAS alone. A task that calls BLAS can enter `serial_blas` itself.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar
from weakref import WeakSet

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import LibController, ThreadpoolController

from rifle_cvx._utils.warning_filters import keeping_filters

Task = TypeVar("Task")
Result = TypeVar("Result")

# Below this order, waking BLAS threads costs more than they save.
_MIN_THREADED_ORDER = 600
_WORKER_NAME = "rifle_cvx"
# Each worker of `thread_stream` holds a task and its result in memory.
_MAX_STREAM_WORKERS = 4
# joblib sets these in its worker processes.
_LIMIT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# The BLAS limit is process-wide, so the first context to open sets it and the last to close lifts it. The set is weak,
# so that a context drops out even if Ctrl-C kept its `__exit__` from running.
_open_contexts: "WeakSet[_SerialBlas]" = WeakSet()
# The libraries' own thread counts while the limit is on. It is empty otherwise.
_original_counts: list[int] = []
_lock = threading.Lock()


@cache
def _blas_libraries() -> list[LibController]:
    """Return the loaded BLAS libraries that can use threads.

    SCS bundles one built without them, whose count of 1 is no limit of the user's.
    """
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    unthreaded = ("disabled", "sequential")
    return [library for library in libraries if getattr(library, "threading_layer", None) not in unthreaded]


class _SerialBlas(AbstractContextManager[None]):
    """A context in which BLAS runs on one thread.

    It is a class, since a generator's context manager would cost a tenth of a small solve.
    """

    def __enter__(self) -> None:
        try:
            with _lock:
                _open_contexts.add(self)
                if not _original_counts:
                    _original_counts.extend(_unlimited_counts())
                    _set_counts(_original_counts, is_serial=True)
        except BaseException:
            self._leave()
            raise

    def __exit__(self, *error: object) -> None:
        try:
            self._leave()
        except BaseException:
            self._leave()  # Ctrl-C cut the first try short.
            raise

    def _leave(self) -> None:
        with _lock:
            _open_contexts.discard(self)
            if _original_counts and not _open_contexts:
                _set_counts(_original_counts, is_serial=False)
                _original_counts.clear()


def serial_blas(order: int = 0) -> AbstractContextManager[None]:
    """Return a context that holds BLAS to one thread, unless the matrices at hand, `order`×`order`, are large."""
    return nullcontext() if order >= _MIN_THREADED_ORDER else _SerialBlas()


def _set_counts(counts: list[int], *, is_serial: bool) -> None:
    """Set each library to one thread, or back to its own count."""
    for library, count in zip(_blas_libraries(), counts, strict=True):
        if count != 1:
            library.set_num_threads(1 if is_serial else count)


def _unlimited_counts() -> list[int]:
    """Return the libraries' thread counts as they are without this module's limit."""
    return _original_counts or [library.get_num_threads() for library in _blas_libraries()]


def thread_count() -> int:
    """Return the number of threads that BLAS may use, within the user's limits (OMP_NUM_THREADS, joblib)."""
    with _lock:
        counts = _unlimited_counts()
        return min(counts) if counts else _allowed_threads()


def _allowed_threads() -> int:
    """Count the usable cores, within the limits that the usual environment variables set.

    This is for a BLAS that cannot be asked, such as Apple's Accelerate.
    """
    # OpenMP's variable may list a count for each level of nesting.
    values = [os.environ.get(name, "").split(",")[0].strip() for name in _LIMIT_VARIABLES]
    limits = [int(value) for value in values if value.isdecimal() and int(value) > 0]
    return min([_usable_cores(), *limits])


@cache
def _usable_cores() -> int:
    return joblib.cpu_count()


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Return a cached pool, since a thread can take milliseconds to start, and the allocators hold memory for each.

    `process` is part of the cache's key, because a forked process has none of its parent's threads.
    """
    return ThreadPoolExecutor(workers, _WORKER_NAME)


def thread_map(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Map a function that releases the GIL over tasks, keeping their order. A nested call stays on its thread."""
    if len(tasks) <= 1 or _is_worker():
        return [function(task) for task in tasks]
    workers = thread_count()
    with serial_blas():
        if workers == 1:
            return [function(task) for task in tasks]
        pool = _pool(os.getpid(), workers)
        guarded = keeping_filters(function)
        futures: list[Future[Result]] = []
        try:
            futures.extend(pool.submit(guarded, task) for task in tasks)
            return [future.result() for future in futures]
        except BaseException:
            # A task that ran on after an error or Ctrl-C would hold the BLAS limit, and write to the caller's arrays.
            wait([future for future in futures if not future.cancel()])
            raise


def thread_stream(function: Callable[[Task], Result], tasks: Iterable[Task], ahead: int = 1) -> Iterator[Result]:
    """Map lazily, with at most `ahead` tasks submitted for each thread. Results and errors keep the tasks' order."""
    workers = min(thread_count(), _MAX_STREAM_WORKERS)
    if workers <= 1 or _is_worker():
        yield from map(function, tasks)
        return
    pool = _pool(os.getpid(), workers)
    running: deque[Future[Result]] = deque()
    source = iter(tasks)
    try:
        while True:
            try:
                task = next(source)
            except StopIteration:
                break
            except Exception:
                # The results of the earlier tasks come before the error in reading this one.
                yield from (future.result() for future in running)
                raise
            running.append(pool.submit(keeping_filters(function), task))
            if len(running) >= ahead * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def _is_worker() -> bool:
    """Return whether this thread belongs to one of the package's pools."""
    return threading.current_thread().name.startswith(_WORKER_NAME)
