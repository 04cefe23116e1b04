"""Split a long list of cases between the quick suite and the slow one."""

import pytest


def mostly_slow(cases, every):
    """The cases as parameters. One in `every` is quick."""
    slow = pytest.mark.slow
    return [pytest.param(case, marks=slow if i % every else ()) for i, case in enumerate(cases)]
