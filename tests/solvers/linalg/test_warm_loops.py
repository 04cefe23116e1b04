"""The compiled loops over a table's rows, and when a process gets them."""

import sys
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rowfit
from rowfit.solvers.linalg.warm_loops import WarmLoops


def wait_for_loading():
    for thread in threading.enumerate():
        if thread.name == "rowfit-compile":
            thread.join()


def test_loops_are_loaded_once_there_have_been_enough_rows():
    loops = WarmLoops("colorsys", worth_rows=100)
    assert loops.for_rows(99) is None
    wait_for_loading()
    assert loops.for_rows(0) is None
    loops.for_rows(1)
    wait_for_loading()
    assert loops.for_rows(1) is sys.modules["colorsys"]


def test_loops_that_cannot_be_loaded_are_tried_once_and_leave_the_work_to_numpy(caplog):
    loops = WarmLoops("no_such_loops", worth_rows=1)
    for _ in range(3):
        assert loops.for_rows(5) is None
        wait_for_loading()
    assert caplog.text.count("no_such_loops could not be compiled") == 1


@pytest.mark.slow
@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("terms", ["x + when", "x + when + town", "x + when + town + kind"])
def test_a_long_table_matches_statsmodels(terms, weighted):
    rng, rows = np.random.default_rng(0), 60_001
    frame = pd.DataFrame({"x": rng.normal(size=rows), "since": rng.integers(10**6, size=rows)})
    frame = frame.assign(town=rng.choice(list("abcdefg"), rows), kind=rng.choice(list("uv"), rows))
    frame["y"] = frame.x + frame.since / 1e6 + (frame.town == "c") + rng.normal(size=rows)
    frame = frame.assign(when=frame.since + 1.7e12, w=rng.uniform(0.1, 9, rows) if weighted else 1)
    fitted = rowfit.fit(frame, formula=f"y ~ {terms}", weight="w" if weighted else None)
    expected = smf.wls(f"y ~ {terms.replace('when', 'since')}", frame, weights=frame.w).fit()
    np.testing.assert_allclose(fitted.predict(frame[:500]), expected.fittedvalues[:500], atol=1e-8)
    errors = sorted(fitted.estimate().standard_errors[1:])
    np.testing.assert_allclose(errors, sorted(expected.bse[1:]), rtol=1e-9)
