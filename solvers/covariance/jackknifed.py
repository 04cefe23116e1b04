"""`covariance: "segments"`: the checked errors take the place of the classical ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowfit.solvers.covariance.meat import without_errors
from rowfit.solvers.covariance.segments import FEWEST
from rowfit.solvers.solution import Covariance, Notice, Solution

_TOO_FEW = Notice(f"There are no standard errors until the rows fill {FEWEST} segments.")
_CONFINED = (
    "{terms}: these rest on too few segments to show how alike neighbouring rows are, so their "
    "errors may be far too small. Cluster by a shorter run of rows, such as a day."
)


def confined_terms(solution: Solution) -> tuple[int, ...]:
    """Return the terms whose checked errors are hardly a check."""
    found = [] if solution.checked is None else np.flatnonzero(solution.checked.confined).tolist()
    return tuple(j for j in found if j not in solution.aliased)


def jackknifed(solution: Solution) -> Solution:
    if (checked := solution.checked) is None or solution.covariance is None:
        return without_errors(solution, _TOO_FEW)
    classical = solution.covariance
    covariance = (
        Covariance(checked.root, np.ones(len(classical.scale)))
        if checked.root is not None
        else None
    )
    if covariance is None:  # a wide model has variances only, and keeps the classical correlations
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(checked.variances / classical.variances(), nan=1.0)
        covariance = replace(classical, root=np.sqrt(ratios).T[..., None] * classical.root)
    notices = [Notice(_CONFINED, terms)] if (terms := confined_terms(solution)) else []
    return replace(
        solution,
        warnings=(*solution.warnings, *notices),
        covariance=covariance,
        squared_errors=checked.variances,
        test_freedom=checked.segments - 1.0,
    )
