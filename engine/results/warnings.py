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
from rowfit.storage.cells.messages import quoted
from rowfit.storage.cells.names import fold
from rowfit.storage.cells.totals import is_total

_MANY_LEVELS = 50
_MEASURE = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s.,:/+-]\D{0,20})")
_NO_TIME = re.compile(r"( 00:00:00)?(\.0+)?z?$")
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
        others = "other columns or the absorbed effects" if model.spec.effects else "other columns"
        found.append(
            f"Aliased, and given a coefficient of 0: {listed(solution.aliased)}. "
            f"In the rows so far, {others} explain them fully.{no_stop}"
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
    found += [*_doubtful_categories(model), *_unseen_references(model), *_many_gaps(model)]
    found += (note for notes in model.seen.troubles.values() for note in notes)
    found += (
        f"The upload of {quoted(upload.rpartition(':')[0] or upload)} is unfinished, so the model "
        "has only some of its rows. Sending it again the same way adds just the rest."
        for upload in model.seen.uploads
    )
    if skipped := report.skipped.count:
        found.append(f"{skipped:,} bad row(s) were skipped, as max_bad_rows allows.")
        found += (f"Skipped {reason}" for reason in report.skipped.reasons)
    if solution.effects is not None and (twins := solution.effects.twins()):
        found.append(
            f"Both {quoted(twins[0])} and {quoted(twins[1])} are absorbed levels. If they are one, "
            "spell them alike."
        )
    found += _overdispersion(model, solution)
    if model.damage is not None and model.is_damaged:
        found.append(
            f"{model.damage.rows:,.0f} unusual row(s), which came after row "
            f"{model.damage.after_row:,}, account for most of the model's loss. If they are wrong, "
            f"as in another unit, fit without them.{no_stop}"
        )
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


def _overdispersion(model: Model, solution: Solution) -> Iterator[str]:
    """Poisson's classical errors take the variance to be the mean."""
    freedom, pearson = solution.degrees_of_freedom, solution.pearson
    if model.spec.loss != "poisson" or model.spec.covariance != "classical" or freedom < 10:
        return
    if pearson is not None and pearson / freedom > 1.2 + 5 * np.sqrt(2 / freedom):
        yield (
            f"The counts vary {pearson / freedom:,.1f} times as much as Poisson's would, so the "
            'standard errors are too small. Set covariance to "hc1" or "cluster".'
        )


def _many_gaps(model: Model) -> Iterator[str]:
    dropped, by_column = model.report.dropped, model.report.dropped_by_column
    if dropped > model.rows and by_column:
        name = max(sorted(by_column), key=by_column.__getitem__)
        yield (
            f"Most rows, {dropped:,} of {dropped + model.rows:,}, were dropped for a gap. "
            f'"{name}" is missing in {by_column[name]:,}; leaving it out would keep more.'
        )


def _unseen_references(model: Model) -> Iterator[str]:
    if model.design is None:
        return
    chosen = {fold(name): level for name, level in model.design.reference}
    for name, levels in model.design.levels.items():
        if levels and chosen.get(fold(name), levels[0]) != levels[0]:
            stand_in = model.design.references().get(name)
            yield (
                f"No row has had the reference level {quoted(chosen[fold(name)])} in column "
                f"{quoted(name)}"
                + (f", so {quoted(stand_in)} stands in for it." if stand_in else ".")
            )


def _doubtful_categories(model: Model) -> Iterator[str]:
    """Listing a column under categorical says that its levels are meant as they are."""
    formula, declared = model.spec.parsed, set(model.spec.declared)
    declared |= {fold(v.name) for v in formula.variables if v.is_category} if formula else set()
    for feature in model.schema.features if model.schema else ():
        if not (levels := feature.levels):
            continue
        padded = (level for level in levels if level[0] == "0" and level.isdecimal())
        if twin := next((own for own in padded if own.lstrip("0") in levels), None):
            yield (
                f"Column {quoted(feature.name)} has both {quoted(twin)} and "
                f"{quoted(twin.lstrip('0'))} as levels. If they are one, spell them alike."
            )
        if fold(feature.name) in declared:
            continue
        dated = _DATE.match(levels[0])
        many = len(levels) > _MANY_LEVELS and (dated or model.rows < 10 * len(levels))
        if many or (dated and model.rows < 2 * len(levels) > 6):
            yield (
                f'Column "{feature.name}" {"holds dates or times, and " if dated else ""}was taken '
                f"as a category, with a term for each of its {len(levels):,} levels. Leave it out, "
                f"{'list it under numeric for a trend' if dated else 'give it as a number'}, or "
                "list it under categorical if that is meant."
            )
        elif unit := _common_unit(levels):
            yield (
                f"Column {quoted(feature.name)} holds numbers followed by {quoted(unit)}, and was "
                "taken as a category. For a slope, add that to read.units; else list the column "
                "under categorical."
            )
        elif totals := [level for level in levels[:_MANY_LEVELS] if is_total(level)]:
            yield (
                f"Column {quoted(feature.name)} has the level {quoted(totals[0])}. If its rows sum "
                "up others, add it to read.missing; if not, list the column under categorical."
            )
        elif twins := _twins(levels):
            yield (
                f'Column "{feature.name}" has both "{twins[0]}" and "{twins[1]}" as levels. If '
                "they are one, spell them alike; if not, list the column under categorical."
            )


def _common_unit(levels: tuple[str, ...]) -> str | None:
    """The word that follows a number in each of three or more levels."""
    if len(levels) < 3 or not _MEASURE.fullmatch(levels[0]):
        return None
    units = {found and found[1] for found in map(_MEASURE.fullmatch, levels)}
    return units.pop() if len(units) == 1 and not units & {"th"} else None


def _twins(levels: tuple[str, ...]) -> tuple[str, str] | None:
    """Two levels that differ only in case, the width of their letters, spaces or a full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = fold(unicodedata.normalize("NFKC", level).rstrip("."))
        plain = _NO_TIME.sub("", plain.replace("t", " ")) if _DATE.match(plain) else plain
        if seen.setdefault(plain, level) != level:
            return seen[plain], level
    return None
