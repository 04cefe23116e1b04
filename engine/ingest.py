"""Learn a batch that arrives whole, all or nothing, whatever the stop rules say."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block, Tally
from rowfit.engine.encode import encode, encode_reduced
from rowfit.engine.layout import Layout
from rowfit.engine.model import Model
from rowfit.engine.sources import Opened
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.blas import single_thread
from rowfit.storage.source import Piece


def prepare(model: Model, pieces: Iterable[Piece], admit: Admit) -> Iterator[Block]:
    """Check each piece, and reduce it where that makes it smaller. This needs no lock."""
    spec, layout = model.spec, model.layout
    for piece in pieces:
        if model.order_free and _is_large(piece, spec, layout):
            block = encode_reduced(spec, layout, piece, admit)
        else:
            block = encode(spec, layout, piece)
        if block.layout is not None and block.layout != layout:
            layout = (layout or block.layout).union(block.layout, spec.max_levels)
            admit(spec.method(layout))
        yield block


def _is_large(piece: Piece, spec: ModelSpec, layout: Layout | None) -> bool:
    """Whether the rows take more room than the state that they would reduce to."""
    if len(piece) < 4 or layout is None:
        return len(piece) > 1000
    return 8 * len(piece) * (layout.inputs + layout.targets) > spec.method(layout).state_bytes()


def learn_all(model: Model, blocks: Iterable[Block], admit: Admit) -> Model:
    for block in blocks:
        model = model.learn(block, admit)
    return model.checked_as_stream()


def learn_source(model: Model, opened: Opened, admit: Admit) -> Model:
    with single_thread():
        model = model.changed(tally=model.tally + Tally(notes=opened.notes))
        return learn_all(model, prepare(model, opened.pieces(), admit), admit)
