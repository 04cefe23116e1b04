import json
import pickle
import shutil
import tracemalloc

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import sparse

import rowfit
from rowfit.engine.fit.partitions import indexed_partitions
from rowfit.engine.fit.progress import Cursor
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.sources import open_stored
from rowfit.engine.spec import ModelSpec
from rowfit.storage.locations.access import Access
from support.problems import lstsq, problem, public_data, relative_error, with_ones, write_store

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

A, b = problem(1000)
EXACT = lstsq(A, b)


def assert_fits(source, expected=EXACT, **spec):
    found = rowfit.fit(source, **spec).estimate()
    assert relative_error(found.coefficients, expected) < 1e-10
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F", "chunks": (37, 3)},
        {"chunks": (333, 1), "compressors": None},
        {"chunks": (7, 4), "shards": (210, 4)},
        {"chunks": (50, 1), "shards": (100, 2)},
        {"chunks": (5000, 9), "compressors": zarr.codecs.BloscCodec()},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
    ],
)
def test_any_layout_gives_the_batch_answer(tmp_path, options):
    found = assert_fits(write_store(tmp_path / "s", A, b[:, None], 64, **options))
    assert (found.rows, found.stop_reason, found.warnings) == (1000, "exhausted", [])


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", "u2", ">i8", "?"])
def test_any_real_dtype_is_summed_in_double_precision(tmp_path, dtype):
    stored = (np.abs(A * 20) * (A > -0.5)).astype(dtype)
    assert_fits(
        write_store(tmp_path / "s", stored, b, zarr_format=2), lstsq(stored.astype(float), b)
    )


def test_arrays_in_hand_of_every_kind(tmp_path):
    group = zarr.open_group(write_store(tmp_path / "s", A, b))
    assert_fits((group["A"], group["b"]))
    assert_fits((da.from_array(A, ((300, 1, 699), 3)) * 1, da.from_array(b, 128)))
    assert_fits((sparse.coo_matrix(A), b.tolist()))
    assert_fits((np.asfortranarray(A), b))


def test_a_zarr_array_in_hand_has_its_absent_chunks_counted_too(tmp_path):
    group = zarr.open_group(write_store(tmp_path / "s", A, b))
    (tmp_path / "s/A/c/3/0").unlink()
    assert "1 absent" in rowfit.fit((group["A"], group["b"])).estimate().warnings[0]


def test_masked_cells_are_missing_not_their_hidden_values():
    masked = np.ma.masked_array(A, np.arange(4000).reshape(A.shape) < 3)
    assert assert_fits((masked, b), lstsq(A[1:], b[1:]), on_missing="drop").rows_dropped == 1


@pytest.mark.parametrize("inside", [False, True])
def test_a_zipped_store(tmp_path, inside):
    store = write_store(tmp_path / "s.zarr", A, b)
    folders = (tmp_path, "s.zarr") if inside else (store,)
    assert_fits(shutil.make_archive(str(tmp_path.with_name(tmp_path.name + "z")), "zip", *folders))


def test_a_and_b_under_other_names_or_in_stores_of_their_own(tmp_path):
    group = zarr.create_group(tmp_path / "g")
    group.create_array("in/X", data=A)
    group.create_array("y", data=b)
    zarr.save_array(tmp_path / "A.zarr", A)
    zarr.save_array(tmp_path / "b.zarr", b)
    assert_fits(tmp_path / "g", a="in/X", b="y")
    assert_fits(tmp_path / "A.zarr", b="b.zarr")
    assert_fits(tmp_path / "g", a="in/X", b=tmp_path / "b.zarr")
    with pytest.raises(rowfit.SourceError, match=r'no array "A" \(it holds in, y\)'):
        rowfit.fit(tmp_path / "g")


@pytest.mark.parametrize(
    ("rows", "targets", "message"),
    [(A, b[:-1], "1,000 rows but .* has 999"), (A.astype(complex), b, "real numbers")],
)
def test_arrays_that_make_no_problem_are_refused(tmp_path, rows, targets, message):
    with pytest.raises(rowfit.DataError, match=message):
        rowfit.fit(write_store(tmp_path / "s", rows, targets))


@pytest.mark.slow
def test_a_bad_value_is_named_by_its_row_in_the_store_also_in_random_order(tmp_path):
    bad = A.copy()
    bad[777, 2] = np.nan
    with pytest.raises(rowfit.DataError, match="A, row 777, column 2"):
        rowfit.fit(write_store(tmp_path / "s", bad, b, 10), stop={"trace": 1e-9})


@pytest.mark.parametrize("shards", [None, (500, 4)])
def test_absent_chunks_are_counted_or_refused(tmp_path, shards):
    holed = A.copy()
    holed[100:300] = 0
    store = write_store(tmp_path / "s", holed, b, shards=shards)
    assert assert_fits(store, lstsq(holed, b)).warnings[0].startswith("2 absent Zarr chunk")
    with pytest.raises(rowfit.SourceError, match=r"chunk c/\d/0.* is absent"):
        rowfit.fit(store, strict_chunks=True)


@pytest.mark.parametrize("damage", [b"", b"nonsense"])
@pytest.mark.parametrize("options", [{}, {"compressors": None}, {"shards": (200, 4)}], ids=str)
def test_a_corrupt_chunk_is_named(tmp_path, options, damage):
    store = write_store(tmp_path / "s", A, b, **options)
    (store / "A/c/3/0").write_bytes(damage)
    with pytest.raises(rowfit.SourceError, match=r"chunk c/3/0 of .*/s/A is corrupt"):
        rowfit.fit(store)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [99, 101, 100_000])
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("codec", ["zstd", "blosc", None])
def test_a_chunk_that_decodes_to_another_size_is_corrupt(tmp_path, codec, version, rows):
    newer = {"zstd": zarr.codecs.ZstdCodec(), "blosc": zarr.codecs.BloscCodec()}
    older = codec and numcodecs.get_codec({"id": codec})
    compressor = older if version == 2 else newer.get(codec)
    store = write_store(tmp_path / "s", A, b, 100, version, compressors=compressor)
    assert_fits(store, stop={"max_rows": 1000})
    other, key = np.ones((rows, 4)), "3.0" if version == 2 else "c/3/0"
    (store / "A" / key).write_bytes(older.encode(other) if codec else other.tobytes())
    with pytest.raises(rowfit.SourceError, match=f"chunk {key} of .* is corrupt"):
        rowfit.fit(store, stop={"max_rows": 1000})


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">i2", "u1"])
def test_chunks_read_one_at_a_time_are_what_zarr_reads(tmp_path, dtype, version):
    store = write_store(tmp_path / "s", np.abs(A * 20).astype(dtype), b, 300, version)
    (store / ("A/1.0" if version == 2 else "A/c/1/0")).unlink()
    source, expected = (
        open_stored(str(store), Reading(ModelSpec()), Access()).source,
        zarr.open(store),
    )
    for start, stop in ((0, 300), (7, 20), (300, 600), (900, 1000)):
        (raw,) = source.read([(start, stop)])
        assert (expected["A"][start:stop] == raw.A).all()
        assert raw.absent_chunks == (start == 300)


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("place", ["filters", "compressor", "codecs", "id", "shard"])
def test_a_pickle_codec_is_refused_before_it_runs(tmp_path, place):
    version = 2 if place in ("filters", "compressor") else 3
    store = write_store(tmp_path / "s", A, b, 1000, version, compressors=None)
    document = store / ("A/.zarray" if version == 2 else "A/zarr.json")
    named = {"name": "numcodecs.pickle", "configuration": {}}
    change = {
        "filters": {"filters": [{"id": "pickle"}]},
        "compressor": {"compressor": {"id": "pickle"}},
        "codecs": {"codecs": [named]},
        "id": {"codecs": [{"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}]},
        "shard": {"codecs": [{"name": "sharding_indexed", "configuration": {"codecs": [named]}}]},
    }[place]
    document.write_text(json.dumps(json.loads(document.read_text()) | change))
    (store / ("A/0.0" if version == 2 else "A/c/0/0")).write_bytes(
        pickle.dumps(Bomb(tmp_path / "ran"))
    )
    with pytest.raises(rowfit.SourceError, match=r"pickle.*not allowed"):
        rowfit.fit(store)
    assert not (tmp_path / "ran").exists()


def test_csr_as_anndata_stores_it(tmp_path):
    matrix = sparse.csr_array(A * (A > 0))
    group = zarr.create_group(tmp_path / "s")
    X = group.create_group("X", attributes={"encoding-type": "csr_matrix", "shape": [1000, 4]})
    for part in ("data", "indices", "indptr"):
        X.create_array(part, data=getattr(matrix, part), chunks=(301,))
    group.create_array("obs/y", data=b)
    assert_fits(tmp_path / "s", lstsq(matrix.toarray(), b), a="X", b="obs/y")
    X["indices"][5] = 4
    with pytest.raises(rowfit.SourceError, match="column index"):
        rowfit.fit(tmp_path / "s", a="X", b="obs/y")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_an_xarray_dataset_is_a_table_with_its_packing_undone(tmp_path, version):
    packed, gappy = np.round(A[:, 0], 2) + 10, np.round(A[:, 1])
    count, town = np.arange(1000) % 3, np.array(["Leeds", "York"])[(A[:, 2] > 0).astype(int)]
    packed[5] = gappy[9] = np.nan
    columns = {"packed": packed, "gappy": gappy, "count": count, "town": town, "y": b}
    data = xr.Dataset({k: ("row", v) for k, v in columns.items()}, {"row": np.arange(1000)})
    encoding = {
        "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10, "_FillValue": -999},
        "gappy": {"dtype": "f4", "_FillValue": -9999.9},
    }
    data.to_zarr(tmp_path / "s", zarr_format=version, encoding=encoding, consolidated=True)
    whole = np.isfinite(packed + gappy)
    design = with_ones(np.column_stack([count, gappy, packed, town == "York"]))
    found = assert_fits(tmp_path / "s", lstsq(design[whole], b[whole]), target="y")
    assert found.names == ["intercept", "count", "gappy", "packed", "town[York]"]
    assert (found.dropped_by_column, found.warnings) == ({"gappy": 1, "packed": 1}, [])


def test_zarrs_default_fill_value_does_not_turn_zeros_into_gaps(tmp_path):
    group = zarr.create_group(tmp_path / "s", zarr_format=2)
    x = np.arange(1000) % 3
    for name, values in (("x", x), ("y", b)):
        group.create_array(name, data=values, fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["r"]})
    found = assert_fits(tmp_path / "s", lstsq(with_ones(x), b), target="y")
    assert "zeros were kept" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ksgd", {"gamma2": "1/k"}])
def test_memory_does_not_grow_with_the_rows(solver):
    def peak(rows):
        arrays = da.ones((rows, 40), chunks=(50_000, 40)), da.ones(rows, chunks=50_000)
        tracemalloc.start()
        try:
            assert rowfit.fit(arrays, solver=solver).estimate().rows == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2_500_000) < 300e6  # the rows are 820 MB


def read_whole(path, a=None):
    opened = open_stored(str(path), Reading(ModelSpec(), training=False), Access(), a)
    batches = list(opened.batches())
    return np.vstack([raw.A for raw in batches]), sum(raw.absent_chunks for raw in batches)


def test_stores_from_other_writers_read_to_their_values(tmp_path):
    folder = public_data("zarr")
    checked = 0
    for store in sorted(folder.glob("*/*.zarr")):
        checked += 1
        if store.parent.name == "z5py":
            with pytest.raises(rowfit.DataError, match=r"\(512, 512, 3\), but must be a matrix"):
                rowfit.fit(store)
        elif "1d" in store.name:
            zarr.save_array(identity := tmp_path / store.name, np.eye(4))
            expected = [-1000.5, 0, 1000.5, 0] if "f4" in store.name else [1.5, 2.5, 3.5, 4.5]
            assert_fits(identity, np.array(expected), b=store)
        elif store.name == "v3_group.zarr":
            values, absent = read_whole(store, "group/array")
            assert (np.isnan(values).sum(), absent) == (16, 1)
            assert np.nansum(values) == pytest.approx(-71.2)
        elif store.name == "v3_sharded_group.zarr":
            assert read_whole(store, "group/array")[0].sum() == 2016
        else:
            expected = np.arange(1, 10) if "ragged" in store.name else np.arange(100)
            assert (read_whole(store)[0].ravel() == expected).all()
    assert checked == 20


def test_a_huge_store_is_cut_into_a_few_long_tasks_that_cover_it(tmp_path):
    group = zarr.create_group(tmp_path / "s")
    group.create_array("A", shape=(10**9, 99), chunks=(10**4, 99), dtype="f8")
    group.create_array("b", shape=(10**9,), chunks=(10**4,), dtype="f8")
    source = open_stored(str(tmp_path / "s"), Reading(ModelSpec()), Access()).source
    rows = [part.rows for part in indexed_partitions(source, ModelSpec(), Cursor(), "sums", False)]
    assert (sum(rows), 2000 < len(rows) < 2200) == (10**9, True)
