"""Users' text: made safe to show on a terminal, or split into names."""

import csv

from rowfit.core.errors import SpecError


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def split_names(texts: list[str] | None) -> list[str]:
    """Return the columns in lists such as town,age. A name with a comma goes in double quotes."""
    try:
        return [
            name for text in texts or () for name in next(csv.reader([text], skipinitialspace=True))
        ]
    except csv.Error:
        raise SpecError("list columns on one line, with commas between them") from None
