import itertools

import pytest

from rifle_cvx.support import threads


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
