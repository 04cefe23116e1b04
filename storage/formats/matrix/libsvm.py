"""LIBSVM (SVMlight) text: a target and then index:value pairs on each line."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc
from scipy import sparse

from rowfit.storage.cells.columns import to_numpy
from rowfit.storage.cells.messages import Places, check_expansion
from rowfit.storage.cells.numerals import without_markers
from rowfit.storage.formats import text
from rowfit.storage.formats.matrix.tokens import Tokens
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.source import Arrays

_MAX_WIDTH = 2**31 - 1


def read(content: Content, request: Request, first_row: int) -> Iterator[Arrays]:
    """The batches of one file, each as wide as the highest index so far."""
    options = request.options
    base = 1 if options.index_base is None else options.index_base
    width, labelled = 1, None
    for line, block in text.blocks(content, options.encoding, options.skip_rows or 0):
        tokens = Tokens.split(block, line, b"#", content.label)
        if b"qid:" in block:
            tokens = tokens.only(~to_numpy(pc.starts_with(tokens.texts, "qid:")))
        if not len(tokens):
            continue
        starts = tokens.line_starts()
        colons = to_numpy(pc.count_substring(tokens.texts, ":"))
        if labelled is None:
            labelled = not colons[0]
        is_label = starts & labelled
        tokens.refuse(is_label & (colons > 0), "stands where the target should be")
        tokens.refuse(~is_label & (colons != 1), "is not a pair index:value")

        pairs = tokens.only(~is_label)
        halves = pc.split_pattern(pairs.texts, ":").flatten()
        both = Tokens(halves, pairs.lines.repeat(2), content.label)
        indices = both.every(2, 0).integers() - base
        values = without_markers(both.every(2, 1).floats(), options.missing)
        pairs.refuse(indices < 0, "has index 0; set read.index_base to 0")
        pairs.refuse(indices >= _MAX_WIDTH, "has too large an index")
        width = max(width, int(indices.max(initial=0)) + 1)
        check_expansion(content.name, 8 * width, content.limit)

        lines = tokens.lines[starts]
        pointers = np.append(np.searchsorted(pairs.lines, lines), len(pairs))
        A = sparse.csr_array((values.copy(), indices, pointers), shape=(len(lines), width))
        if not A.has_canonical_format:
            order = np.lexsort((indices, pairs.lines))
            repeated = np.zeros(len(pairs), np.bool_)
            repeated[order[1:]] = (np.diff(indices[order]) == 0) & (np.diff(pairs.lines) == 0)
            pairs.refuse(repeated, "repeats an index")
            A.sort_indices()
        b = None
        if labelled:
            b = without_markers(tokens.only(is_label).floats(), options.missing)[:, None]
        yield Arrays(A, b, where=Places("line", lines, content.label), ragged_width=True)
