import itertools
import threading
import time

import pytest

from rifle_cvx._utils import threads


@pytest.fixture(params=[1, 3])
def stream(request, monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: request.param)
    return threads.thread_stream


def test_a_stream_keeps_its_order_and_reads_only_a_little_ahead(stream):
    tasks = itertools.count()
    assert list(itertools.islice(stream(lambda x: x * x, tasks), 50)) == [x * x for x in range(50)]
    assert next(tasks) <= 54


@pytest.mark.parametrize(("values", "error"), [([1, 0], ZeroDivisionError), ([1], KeyError)])
def test_results_and_errors_come_in_the_order_of_their_tasks(stream, values, error):
    def tasks():
        yield from values
        raise KeyError

    results = stream(lambda x: 1 / x, tasks())
    assert next(results) == 1
    with pytest.raises(error):
        next(results)


@pytest.mark.parametrize(("variable", "expected"), [(None, 8), ("3", 3), ("2,1", 2), ("64", 8), ("0", 8), ("many", 8)])
def test_an_unknown_blas_leaves_the_cores_and_the_users_limit(monkeypatch, variable, expected):
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 8)
    for name in threads._LIMIT_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if variable is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert threads.thread_count() == expected


class InterruptedBlas:
    """Ctrl-C comes just before one of the changes to its count."""

    def __init__(self, changes_before_interrupt):
        self.count = 4
        self.changes_left = changes_before_interrupt

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.changes_left -= 1
        if self.changes_left == -1:
            raise KeyboardInterrupt
        self.count = count


@pytest.mark.parametrize("changes", [0, 1])
def test_ctrl_c_never_leaves_blas_on_one_thread(monkeypatch, changes):
    libraries = [InterruptedBlas(9), InterruptedBlas(changes)]
    monkeypatch.setattr(threads, "_blas_libraries", lambda: libraries)
    with pytest.raises(KeyboardInterrupt), threads.serial_blas():
        pass
    assert [library.count for library in libraries] == [4, 4]
    with threads.serial_blas():
        assert [library.count for library in libraries] == [1, 1]
    assert [library.count for library in libraries] == [4, 4]


def test_no_task_runs_on_after_an_interrupt(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    second_started = threading.Event()
    started, ended = [], []

    def task(number):
        if number == 0:
            second_started.wait(30)
            raise KeyboardInterrupt
        started.append(number)
        second_started.set()
        time.sleep(0.05)
        ended.append(number)

    with pytest.raises(KeyboardInterrupt):
        threads.thread_map(task, range(1000))
    assert sorted(ended) == sorted(started)
    assert 0 < len(started) < 999
