"""Match the columns of a frame to those of a matrix model by their labels."""

from __future__ import annotations

from dataclasses import replace

from rowfit.core.errors import DataError
from rowfit.engine.design.schema import Schema
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.cells.names import fold
from rowfit.storage.source import Arrays


def in_known_order(raw: Arrays, known: Schema | None) -> Arrays:
    """Return the rows with their columns in the order of the model's first frame."""
    if raw.labels is not None and not len(set(raw.labels)) == len(raw.labels) == raw.A.shape[1]:
        raise DataError("labels must have a name of its own for each column of A")
    wanted = known and known.provenance.labels
    if not wanted or raw.labels in (None, wanted):
        return raw
    places = {label: j for j, label in enumerate(raw.labels or ())}
    if not set(wanted) <= set(places):  # as a table's names do, they match in any case
        folded = {fold(label): j for label, j in places.items()}
        places = {name: folded[fold(name)] for name in wanted if fold(name) in folded} | places
    if not (absent := [label for label in wanted if label not in places]):
        return replace(raw, A=raw.A[:, [places[label] for label in wanted]], labels=wanted)
    if len(absent) < len(wanted):
        raise DataError(
            f"the frame has no column {quoted(absent[0])}; the model's are {listed(wanted)}"
        )
    if all(label.lstrip("x").isdigit() for label in places) or all(map(str.isdigit, wanted)):
        return replace(raw, labels=None)
    note = (
        f"A frame with the columns {listed(list(places))} was matched by position to the model's, "
        f"{listed(wanted)}. Give the columns those labels, or give an array."
    )
    return replace(raw, labels=None, notes=(*raw.notes, note))
