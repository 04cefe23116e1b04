"""Every change to a stored model, journal entry or job, in one place.

A step takes the fields of one stored type, by its stored name, from one format version to the next.
Arrays stand in the tree as fields. `fresh` is today's value of that type with no rows in it, and a
new field may be given as `fresh.field`. To make a new version, raise `record.VERSION` and add its
steps. The steps of a released version never change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rowfit.storage.state.record import VERSION

Tree = dict[str, Any]
Step = Callable[[Tree, Any], Tree]


def upgraded(name: str, tree: Tree, version: int, fresh: Any = None) -> Tree:
    """Return the fields of the type `name`, as stored under `version`, as they are today."""
    for later in range(version + 1, VERSION + 1):
        if (step := STEPS.get(later, {}).get(name)) is not None:
            tree = step(tree, fresh)
    return tree


def _renamed(tree: Tree, **names: str) -> Tree:
    return {names.get(name, name): value for name, value in tree.items()}


def _with_new_fields(tree: Tree, fresh: Any) -> Tree:
    return {**vars(fresh), **tree}


def _with_schema(tree: Tree, _: Any) -> Tree:
    """The layout also repeated parts of the spec."""
    tree, kept = _renamed(tree, layout="schema", tally="report"), _SCHEMA_FIELDS
    schema = tree["schema"] and {name: tree["schema"][name] for name in kept}
    return tree | {"schema": schema and schema | {"provenance": {"first_release": True}}}


def _with_sides(tree: Tree, _: Any) -> Tree:
    sides = {} if tree["groups"] is None else {"cluster": tree["groups"]}
    return tree | {"sides": sides, "spellings": None}


def _around_its_method(tree: Tree, fresh: Any) -> Tree:
    """It held the factor itself, and one grouping's products or else a second pass's meat."""
    products = [tree["products"]] if len(tree["products"]["rows"]) else fresh.products
    tree = _renamed(tree, factor="inner", meat="whitened")
    return {**vars(fresh), **tree, "rows": tree["inner"]["rows"], "products": products}


_SCHEMA_FIELDS = ("inputs", "targets", "features", "classes", "ragged")

STEPS: dict[int, dict[str, Step]] = {
    2: {
        "model": _with_schema,
        "journal_entry": _with_schema,
        "job": lambda job, _: job | {"cursor": _renamed(job["cursor"], sweeps="summing_passes")},
        "batch": _with_sides,
        "exact": lambda factor, fresh: {"factor": factor, "segments": fresh.segments},
        "sandwich": _around_its_method,
        "score_sums": lambda tree, _: tree | {"folded": 0},
        "gauss_newton": _with_new_fields,
        "column_scales": _with_new_fields,
    },
    3: {
        "segments": _with_new_fields,
        "folds": _with_new_fields,
        "wide_segments": _with_new_fields,
        "gauss_newton": _with_new_fields,
    },
}
