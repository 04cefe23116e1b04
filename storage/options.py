"""The user's say in how a file is read, for what cannot be detected."""

from __future__ import annotations

import codecs
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

Format: TypeAlias = Literal[
    "csv",
    "tsv",
    "json",
    "ndjson",
    "parquet",
    "arrow",
    "xlsx",
    "npy",
    "libsvm",
    "mtx",
    "orc",
    "stata",
    "spss",
    "sas",
]

MOST_FOOTER_ROWS = 64

# Python registers these as text encodings, but no file is saved in them.
_NOT_CHARSETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}


class ReadOptions(BaseModel):
    """How to read files and request bodies. What is left out is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Format | None = Field(
        default=None, description="The format, if neither content nor suffix tells it."
    )
    encoding: str | None = Field(
        default=None,
        description='The encoding of text that is not Unicode, such as "cp1252".',
    )
    delimiter: str | None = Field(
        default=None,
        description='The one character between cells; " " means any run of spaces and tabs.',
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    thousands: Literal[",", ".", " ", "'", ""] | None = Field(
        default=None, description='The mark between groups of digits; "" allows none.'
    )
    header: bool | None = Field(
        default=None, description="Whether the table starts with a row of column names."
    )
    skip_rows: int | None = Field(
        default=None, ge=0, description="How many lines lie above the table, blank ones included."
    )
    columns: tuple[str, ...] | None = Field(
        default=None,
        min_length=1,
        description="Names for a table with no header; by default column1, column2, ...",
    )
    missing: tuple[str | FiniteFloat, ...] = Field(
        default=(), description="More markers of a missing value, as text or numbers, such as -200."
    )
    default_missing: bool = Field(
        default=True, description="If false, only empty cells, nulls and `missing` are gaps."
    )
    units: tuple[str, ...] = Field(
        default=(), description='More units that may follow a number, such as "knots".'
    )
    skip_footer: int | None = Field(
        default=None,
        ge=0,
        le=MOST_FOOTER_ROWS,
        description="How many rows at the end are no data. With it, no totals are looked for.",
    )
    quoting: bool = Field(default=True, description="If false, a quote is text like any other.")
    sheet: str | Annotated[tuple[str, ...], Field(min_length=1)] | None = Field(
        default=None,
        description='The xlsx sheet, several, or "*" for all; by default the first with the data.',
    )
    index_base: Literal[0, 1] | None = Field(
        default=None, description="The index of the first feature in LIBSVM text; by default 1."
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            if codecs.lookup(name).name not in _NOT_CHARSETS and "a".encode(name):
                return name
        except (LookupError, ValueError):
            pass
        raise ValueError('not a known text encoding; try "utf-8", "cp1252" or "utf-16"')

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        if mark in (None, "\t", "\\t"):
            return mark and "\t"
        if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
            raise ValueError("must be one ASCII character, not a letter, digit, quote or line end")
        return mark

    @model_validator(mode="after")
    def _distinct_marks(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError("read.decimal and read.thousands must differ")
        return self
