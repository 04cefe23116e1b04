"""The text behind 64-bit keys, in arrays, for columns that may have millions of levels."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowfit.core.stored import Stored

_Ints = NDArray[np.int64]

WHOLE = "0|-?[1-9][0-9]{0,17}"
"""A level that is spelled so is its own key. Any other has a hash, from `FIRST_HASH` on."""
FIRST_HASH = 1 << 62

_is_whole = re.compile(WHOLE).fullmatch


@dataclass(frozen=True, eq=False)
class Spellings(Stored, name="spellings"):
    keys: _Ints
    sizes: _Ints
    """How many of `words` each text takes."""
    words: _Ints
    """UTF-8, each text padded with zeros to a multiple of eight bytes."""

    @staticmethod
    def none() -> Spellings:
        return Spellings(*np.empty((3, 0), np.int64))

    @staticmethod
    def of(levels: Sequence[str]) -> tuple[_Ints, Spellings]:
        """Return each level's key, and the spellings of those that need one."""
        texts = {i: level.encode() for i, level in enumerate(levels) if not _is_whole(level)}
        keys = np.array([0 if i in texts else int(t) for i, t in enumerate(levels)], np.int64)
        digests = b"".join(hashlib.blake2b(t, digest_size=8).digest() for t in texts.values())
        hashes = np.frombuffer(digests, "<i8") & (FIRST_HASH - 1) | FIRST_HASH
        keys[list(texts)] = hashes
        padded = [text + bytes(-len(text) % 8) for text in texts.values()]
        sizes = np.array([len(text) // 8 for text in padded], np.int64)
        return keys, Spellings(hashes, sizes, np.frombuffer(b"".join(padded), "<i8"))

    def validated(self) -> Spellings:
        sizes, count = self.sizes, len(self.words)
        if (
            len(sizes) != len(self.keys)
            or ((sizes < 0) | (sizes > count)).any()
            or sizes.sum() != count
        ):
            raise ValueError("sizes")
        return self

    def joined(self, other: Spellings | None) -> Spellings:
        if other is None or not (new := ~np.isin(other.keys, self.keys)).any():
            return self
        added = (other.keys[new], other.sizes[new], other.words[np.repeat(new, other.sizes)])
        return Spellings(
            *map(np.concatenate, zip((self.keys, self.sizes, self.words), added, strict=True))
        )

    def texts(self, keys: _Ints) -> list[str]:
        data, ends = self.words.astype("<i8").tobytes(), (8 * self.sizes.cumsum()).tolist()
        spans: dict[int, slice] = dict(
            zip(self.keys.tolist(), map(slice, [0, *ends], ends), strict=True)
        )
        return [
            data[spans[key]].rstrip(b"\0").decode(errors="replace") if key in spans else str(key)
            for key in keys.tolist()
        ]

    @property
    def nbytes(self) -> int:
        return 16 * len(self.keys) + self.words.nbytes
