"""Rerun the papers' experiments: `python -m benchmarks.reproduce [NAME...]`.

A module of this package takes part by defining `run(figures)`, which saves its plots in that
folder and gives rows of (experiment, the paper's figure, ours).
"""

from __future__ import annotations

import argparse
import pkgutil
import re
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

Row = tuple[str, str, str]

_HERE = Path(__file__).resolve().parent
_DOCS = _HERE.parents[1] / "docs"
_BEGIN, _END = "<!-- table: begin -->", "<!-- table: end -->"
# A comment on a line of its own would end a Markdown table, so each row carries its module's.
_OWNER = re.compile(r"<!-- (\w+) --> \|$")


def experiments() -> dict[str, Callable[[Path], list[Row]]]:
    names = [found.name for found in pkgutil.iter_modules([str(_HERE)]) if found.name[0] != "_"]
    modules = {name: import_module(f"{__package__}.{name}") for name in sorted(names)}
    return {name: module.run for name, module in modules.items() if hasattr(module, "run")}


def rewritten(page: str, name: str, rows: list[Row]) -> str:
    """`page` with the rows of module `name` replaced."""
    before, rest = page.split(_BEGIN)
    table, after = rest.split(_END)
    owned = [(found[1], line) for line in table.splitlines() if (found := _OWNER.search(line))]
    owned = [(owner, line) for owner, line in owned if owner != name]
    for row in rows:
        cells = " | ".join(cell.replace("|", r"\|").replace("\n", " ") for cell in row)
        owned.append((name, f"| {cells} <!-- {name} --> |"))
    lines = [line for _, line in sorted(owned, key=lambda item: item[0])]
    head = ["| Experiment | Paper | Ours |", "|---|---|---|"]
    return "\n".join([before + _BEGIN, "", *head, *lines, "", _END + after])


def main() -> None:
    known = experiments()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    names = parser.parse_args().names or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no experiment {unknown[0]!r}; use {', '.join(known)}")
    figures, page = _DOCS / "figures", _DOCS / "reproductions.md"
    figures.mkdir(exist_ok=True)
    for name in names:
        started = time.perf_counter()
        rows = known[name](figures)
        page.write_text(rewritten(page.read_text("utf-8"), name, rows), "utf-8")
        for row in rows:
            print(" | ".join(row))
        print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
