import contextlib
import gzip
import json
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rowfit.core.errors import DataError, LimitError
from rowfit.storage.table import Table
from support.files import (
    arrow_bytes,
    npy_bytes,
    opened,
    parquet_bytes,
    pieces_of,
    workbook,
    zipped,
)

TABLE = pa.table(
    {
        "x": [1.5, None, 3],
        "t": ["a", "bé", None],
        "c": pa.array(["u", "v", "u"]).dictionary_encode(),
    }
)
CSV = b'Title\nx;y;t\n1,5;2;"a;\n""b"\n;1.234;c\n'
MTX = b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 1 .5\n3 2 1e3\n"
BINARY = {
    "csv in gzip": gzip.compress(CSV, mtime=0),
    "csv in zip": zipped({"t.csv": CSV}),
    "parquet": parquet_bytes(TABLE, compression="none"),
    "arrow file": arrow_bytes(TABLE, file=True, compression="lz4"),
    "xlsx": workbook(a=[["x", "t"], [1, "a"]]),
    "npy": npy_bytes(np.eye(3)),
}
SAMPLES = {
    **BINARY,
    "arrow": arrow_bytes(TABLE),
    "csv": CSV,
    "csv with spaces": b' x  y t\n1.5 2 "a b"\n3 4 c\n',
    "csv in utf-16": CSV.decode().encode("utf-16"),
    "json": json.dumps({"records": TABLE.to_pylist()}).encode(),
    "ndjson": "\n".join(map(json.dumps, TABLE.to_pylist())).encode(),
    "libsvm": b"1 1:.5 3:2\n-1 qid:1 2:1 # c\n",
    "mtx": MTX,
    "mtx array": b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n",
}
LIMIT = 1 << 20


def use(data, **arguments):
    for raw in pieces_of(opened(data, limit=LIMIT, **arguments)):
        for name in raw.names if isinstance(raw, Table) else ():
            for kind in (None, "category"):
                with contextlib.suppress(DataError):
                    raw.column(name, kind)


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data))
        byte = rng.choice([rng.randrange(256), *b'\0\xff"\n,;:9 -[}'])
        data[at : at + rng.choice([1, 1, 1, 1, 0, 3])] = [byte]
    return bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES)
def test_damage_raises_nothing_but_our_own_errors(sample):
    rng = random.Random(sample)
    for _ in range(50):
        with contextlib.suppress(DataError, LimitError):
            use(damaged(SAMPLES[sample], rng), format=rng.choice([None, sample.split()[0]]))


@pytest.mark.parametrize("sample", BINARY)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
def test_a_truncated_file_is_refused(sample, share):
    data = BINARY[sample]
    with pytest.raises(DataError):
        use(data[: int(len(data) * share)])


def test_an_arrow_stream_cut_within_a_batch_is_refused():
    with pytest.raises(DataError, match="truncated"):
        use(SAMPLES["arrow"][:-20])


ZEROS = pa.table({"x": np.zeros(LIMIT // 4)})
LONG_TEXT = pa.table({"x": ["a" * 2 * LIMIT]})
BOMBS = {
    "gzip": lambda: gzip.compress(b"x\n" + b"1\n" * LIMIT),
    "zip": lambda: zipped({"t.csv": b"x\n" + b"1\n" * LIMIT}),
    "xlsx": lambda: zipped({"[Content_Types].xml": b" " * 2 * LIMIT}),
    "parquet runs": lambda: parquet_bytes(ZEROS),
    "parquet dictionary": lambda: parquet_bytes(LONG_TEXT, compression="zstd"),
    "arrow stream": lambda: arrow_bytes(LONG_TEXT, compression="zstd"),
    "arrow file": lambda: arrow_bytes(LONG_TEXT, file=True, compression="lz4"),
    "arrow nulls": lambda: arrow_bytes(pa.table({"x": pa.nulls(LIMIT)})),
    "npy": lambda: npy_bytes(np.eye(3)).replace(b"(3, 3), }      ", b"(3000000, 3), }"),
    "mtx": lambda: MTX.replace(b"3 3 2", b"9000000000 9000000000 2"),
    "libsvm": lambda: b"1 2000000000:1\n",
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_a_small_file_cannot_expand_past_the_limit(bomb):
    data = BOMBS[bomb]()
    assert len(data) < LIMIT // 20
    with pytest.raises(LimitError, match="1,048,576 bytes"):
        use(data)


def test_a_long_text_repeated_in_parquet_is_held_once():
    repeated = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["a" * 10_000])
    data = parquet_bytes(pa.table({"x": repeated}), store_schema=False)
    before = pa.total_allocated_bytes()
    (table,) = pieces_of(opened(data, limit=LIMIT))
    assert pa.total_allocated_bytes() - before < LIMIT
    assert table.column("x", None).levels == ("a" * 10_000,)


def test_a_parquet_footer_cannot_hide_the_size_of_its_pages():
    data = parquet_bytes(LONG_TEXT, compression="zstd")
    size = pq.read_metadata(pa.BufferReader(data)).row_group(0).column(0).total_uncompressed_size
    honest = bytes([2 * size >> shift & 127 | 128 * (shift < 21) for shift in (0, 7, 14, 21)])
    data = data.replace(honest, b"\x82\x80\x80\x00")
    assert pq.read_metadata(pa.BufferReader(data)).row_group(0).total_byte_size == 1
    with pytest.raises(LimitError):
        opened(data, limit=LIMIT)


@pytest.mark.parametrize("limit", [None, LIMIT])
def test_a_parquet_footer_at_odds_with_its_schema_does_not_abort_the_process(limit):
    data = parquet_bytes(pa.table({"x": [1.5, None]}))
    optional, required = b"\x25\x02\x18\x01x", b"\x25\x00\x18\x01x"
    assert optional in data
    with contextlib.suppress(DataError):
        pieces_of(opened(data.replace(optional, required), limit=limit))


@pytest.mark.parametrize("rows", [0, 3])
def test_a_sound_parquet_file_passes_the_size_check(rows):
    data = parquet_bytes(TABLE.slice(0, rows), data_page_version="2.0", write_page_checksum=True)
    assert sum(map(len, pieces_of(opened(data, limit=LIMIT)))) == rows
