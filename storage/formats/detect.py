"""Telling a file's format and encoding from its first bytes and its suffix."""

from __future__ import annotations

import codecs
import re
from typing import TYPE_CHECKING

from rowfit.core.errors import FormatError

if TYPE_CHECKING:
    from rowfit.storage.options import Format

_MAGIC: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "xlsx",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******LIB": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}
_OLD_STATA = re.compile(rb"[\x68-\x73][\x01\x02]\x01[\0-\x20]")
_BY_XARRAY = 'xarray.open_dataset(path, chunks="auto").to_zarr(store)'
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as .xlsx or CSV",
    b"\x89HDF": f"HDF5 or NetCDF-4; convert it with {_BY_XARRAY}, or if pandas wrote it, with "
    "pandas.read_hdf(path).to_parquet(file)",
    **dict.fromkeys((b"CDF\1", b"CDF\2", b"CDF\5"), f"NetCDF; convert it with {_BY_XARRAY}"),
    b"Obj\1": "Avro; convert it with polars.read_avro(path).write_parquet(file)",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV or Parquet",
    **dict.fromkeys((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), "an R data file; save it as Parquet"),
    **dict.fromkeys((b"\x80\4\x95", b"\x80\5\x95"), "a pickle, which could run code; save Parquet"),
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"%PDF": "a PDF document",
}
_SUFFIXES: dict[str, Format] = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".json": "json",
    ".ndjson": "ndjson",
    ".jsonl": "ndjson",
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".orc": "orc",
    ".xlsx": "xlsx",
    ".dta": "stata",
    ".npy": "npy",
    ".libsvm": "libsvm",
    ".svm": "libsvm",
    ".svmlight": "libsvm",
    ".mtx": "mtx",
}
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LIBSVM_LINE = re.compile(r"(?:[-+.\deE]++(?:\s++|$))?(?:(?:qid|\d++):[-+.\w]*+(?:\s++|$))*+")


def unicode_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _BOMS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:256:2].count(0), head[1:256:2].count(0)
    if max(even, odd) > len(head[:256]) // 4 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def detect_format(name: str, suffix: str, head: bytes, encoding: str | None) -> Format:
    """By magic bytes, else by suffix, else by the look of the text."""
    for magic, found in _MAGIC.items():
        if head.startswith(magic):
            return found
    if _OLD_STATA.match(head):
        return "stata"
    if head.startswith(b"ORC") and re.search(b"[\0-\x08]", head[:64]):
        return "orc"
    for magic, what in _UNREAD.items():
        if head.startswith(magic):
            raise FormatError(f"{name} is {what}")
    text = head.decode(unicode_encoding(head) or encoding or "utf-8", "replace").lstrip()
    if text[:14].lower() == "%%matrixmarket":
        return "mtx"
    named = _SUFFIXES.get(suffix)
    if named not in (None, "json", "ndjson"):
        return _SUFFIXES[suffix]
    # The two JSON forms are often saved under each other's suffix.
    if re.match(r"\{.*\}[ \t]*+[\r\n]\s*+\{", text):
        return "ndjson"
    if re.match(r'\[\s*[\[{\]]|\{\s*"records"\s*:\s*\[', text):
        return "json"
    if named or re.match(r'\{\s*["}]', text):
        return named or "json"
    if text.startswith("\0") or re.search("[\x01-\x08]", text[:1024]):
        raise FormatError(f"{name} is not in a format that rowfit reads; see read.format")
    lines = [line.partition("#")[0].strip() for line in text.splitlines()[:50]]
    if any(":" in line for line in lines) and all(map(_LIBSVM_LINE.fullmatch, lines)):
        return "libsvm"
    return "csv"
