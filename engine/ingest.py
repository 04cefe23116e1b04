"""Learn a batch that arrives whole, all or nothing, whatever the stop rules say."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block, Tally
from rowfit.engine.encode import encode
from rowfit.engine.model import Model
from rowfit.engine.sources import Opened
from rowfit.solvers.blas import single_thread
from rowfit.storage.source import Piece


def prepare(model: Model, pieces: Iterable[Piece], admit: Admit) -> Iterator[Block]:
    """Check each piece, and reduce it where that makes it smaller. This needs no lock."""
    spec, layout = model.spec, model.layout
    for piece in pieces:
        block = encode(spec, layout, piece)
        if block.layout is not None:
            layout = (layout or block.layout).union(block.layout, spec.max_levels)
            admit(method := spec.method(layout))
            if model.order_free and block.nbytes > method.state_bytes():
                block = block.reduced(spec)
        yield block


def learn_all(model: Model, blocks: Iterable[Block], admit: Admit) -> Model:
    for block in blocks:
        model = model.learn(block, admit)
    return model.checked_as_stream()


def learn_source(model: Model, opened: Opened, admit: Admit) -> Model:
    with single_thread():
        model = model.changed(tally=model.tally + Tally(notes=opened.notes))
        return learn_all(model, prepare(model, opened.pieces(), admit), admit)


def receipt(before: Model, after: Model) -> dict[str, Any]:
    """What a producer is told."""
    return {
        "accepted": after.rows - before.rows,
        "dropped": after.tally.dropped - before.tally.dropped,
        "rows": after.rows,
        "covariance_trace": after.solution.trace,
        "converged": after.converged,
    }
