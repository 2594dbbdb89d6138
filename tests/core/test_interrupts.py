import os
import signal
import threading

import pytest
import scs

import rifle_cvx as rc

PROBLEM = rc.solver_suite()["PSD constraint binds"]


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_while_scs_iterates_stops_the_program(monkeypatch):
    solve, build = scs.SCS.solve, scs.SCS.__init__

    def endless(self, data, cone, **settings):
        build(self, data, cone, **settings | {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 5_000_000})

    def interrupted(self, **start):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return solve(self, **start)

    monkeypatch.setattr(scs.SCS, "__init__", endless)
    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rc.solve(PROBLEM, "cvxpy-dual", conic_solver="scs")


def test_ctrl_c_does_not_wait_for_a_setup_to_end(monkeypatch):
    released, ended = threading.Event(), []

    def stuck(self, *arguments, **settings):
        os.kill(os.getpid(), signal.SIGINT)
        ended.append(released.wait(30))

    monkeypatch.setattr(scs.SCS, "__init__", stuck)
    with pytest.raises(KeyboardInterrupt):
        rc.solve(PROBLEM, "cvxpy-dual", conic_solver="scs")
    assert not ended
    released.set()
