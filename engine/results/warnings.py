"""The estimate's warnings: whatever a user should know before trusting its numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from rowfit.engine.learning.model import Model
from rowfit.engine.learning.stopping import MIN_DEGREES_OF_FREEDOM
from rowfit.engine.results.error_warnings import error_bar_warnings
from rowfit.solvers.solution import Solution
from rowfit.storage.cells.names import fold

_MANY_LEVELS = 50
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}-\d\d$|\d\d?:\d\d")


def warnings_for(model: Model, solution: Solution, names: list[str]) -> list[str]:
    report = model.report

    def listed(terms: tuple[int, ...]) -> str:
        more = f" and {len(terms) - 8:,} more" if len(terms) > 8 else ""
        return ", ".join(names[j] for j in terms[:8]) + more

    found = [notice.text.replace("{terms}", listed(notice.terms)) for notice in solution.warnings]
    no_stop = (
        " No accuracy rule can fire while that lasts." if model.spec.stop.wants_accuracy else ""
    )
    if solution.aliased:
        found.append(
            f"Aliased, and given a coefficient of 0: {listed(solution.aliased)}. "
            f"In the rows so far, other columns explain them fully.{no_stop}"
        )
    if solution.undetermined:
        found.append(
            f"The rows so far do not determine {listed(solution.undetermined)}. Those "
            f"coefficients rest on the solver's prior, so there are no standard errors.{no_stop}"
        )
    if (
        no_stop
        and model.rows
        and not model.converged
        and solution.degrees_of_freedom < MIN_DEGREES_OF_FREEDOM
    ):
        found.append(
            f"No accuracy rule can fire with fewer than {MIN_DEGREES_OF_FREEDOM} residual "
            "degrees of freedom."
        )
    trace, error = solution.trace, solution.expected_squared_error
    if trace is not None and error is not None and max(trace, error) > 10 * min(trace, error):
        found.append(
            f"covariance_trace ({trace:.3g}) and expected_squared_error ({error:.3g}) differ by "
            "more than ten times under these solver settings. Trust expected_squared_error."
        )
    if not np.isfinite(solution.x).all() or (solution.covariance is not None and trace is None):
        found.append("Some results are too large for a 64-bit float. Rescale the columns.")
    found += [*_doubtful_categories(model), *_many_gaps(model)]
    if model.doubted:
        found.append(
            "The stop rule holds on the part of the source that was read, but that part is not "
            "known to be like the rest, so the standard errors may be too small."
        )
    found += error_bar_warnings(model, solution, names, listed)
    return [*found, *absent_chunks(report.absent_chunks), *report.notes]


def absent_chunks(count: int) -> list[str]:
    text = (
        f"{count:,} absent Zarr chunk(s) were read as their fill value. Writers leave out chunks "
        "that hold nothing else; strict_chunks refuses them."
    )
    return [text] if count else []


def _many_gaps(model: Model) -> Iterator[str]:
    dropped, by_column = model.report.dropped, model.report.dropped_by_column
    if dropped > model.rows and by_column:
        name = max(sorted(by_column), key=by_column.__getitem__)
        yield (
            f"Most rows, {dropped:,} of {dropped + model.rows:,}, were dropped for a gap. "
            f'"{name}" is missing in {by_column[name]:,}; leaving it out would keep more.'
        )


def _doubtful_categories(model: Model) -> Iterator[str]:
    """Listing a column under categorical says that its levels are meant as they are."""
    declared = set(map(fold, model.spec.categorical))
    for feature in model.schema.features if model.schema else ():
        if not (levels := feature.levels) or fold(feature.name) in declared:
            continue
        dated = _DATE.match(levels[0])
        if len(levels) > _MANY_LEVELS and (dated or model.rows < 10 * len(levels)):
            yield (
                f'Column "{feature.name}" {"holds dates or times, and " if dated else ""}was taken '
                f"as a category, with a term for each of its {len(levels):,} levels. Leave it out, "
                "give it as a number, or list it under categorical if that is meant."
            )
        elif twins := _twins(levels):
            yield (
                f'Column "{feature.name}" has both "{twins[0]}" and "{twins[1]}" as levels. If '
                "they are one, spell them alike; if not, list the column under categorical."
            )


def _twins(levels: tuple[str, ...]) -> tuple[str, str] | None:
    """Two levels that differ only in case, the width of their letters, spaces or a full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = fold(unicodedata.normalize("NFKC", level).rstrip("."))
        if seen.setdefault(plain, level) != level:
            return seen[plain], level
    return None
