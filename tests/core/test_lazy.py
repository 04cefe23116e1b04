import threading
from concurrent.futures import ThreadPoolExecutor

import rowfit
from rowfit.solvers import exact
from support.problems import problem


def test_solving_one_model_does_not_hold_up_another(monkeypatch):
    solve, solving, finished = exact.linear_solution, threading.Event(), threading.Event()

    def slow_when_wide(factor, given):
        if given.features == 9:
            solving.set()
            assert finished.wait(10), "the narrow model waited for the wide one"
        return solve(factor, given)

    monkeypatch.setattr(exact, "linear_solution", slow_when_wide)
    with ThreadPoolExecutor(1) as pool:
        wide = pool.submit(rowfit.Model().update, *problem(50, 9))
        assert solving.wait(10)
        rowfit.Model().update(*problem(50, 2))
        finished.set()
        assert wide.result().estimate().rows == 50
