"""Take a few events straight to their terms, by a plan that is made once for a design.

The plan accepts only the plain case: every column under its exact name, finite numbers and known
levels. For anything else it gives None, and the general reader, which defines what a row means,
reads the events or says what is wrong with them.
"""

from __future__ import annotations

from functools import lru_cache
from operator import itemgetter, mul
from typing import Any, NamedTuple

import numpy as np

from rowfit.core.batch import LARGEST, Batch, Floats
from rowfit.core.errors import DataError
from rowfit.core.lazy import Same
from rowfit.engine.design.design import Design
from rowfit.engine.design.formulas.expressions import computed
from rowfit.engine.design.formulas.variable import Variable
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.tables.column_reader import ColumnReader
from rowfit.engine.rows.tables.encode_table import feature_kind
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells.names import fold
from rowfit.storage.cells.nesting import Nesting, flattened
from rowfit.storage.cells.numerals import MISSING, as_level
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.table import Labels

Event = dict[str, Any]

_MOST_EVENTS = 256
"""The general reader is the quicker for more."""
_MOST_REMEMBERED = 4096
_LARGEST_INTEGER = 2**53


class _NotPlain(Exception):
    """The events need the general reader."""


class EventTerms(NamedTuple):
    """Rows of a design matrix with its intercept, as the terms that may be nonzero in each."""

    places: list[list[int]]
    values: list[list[float]]
    offsets: list[float]

    def scores(self, coefficients: list[list[float]]) -> Floats:
        """Return rows × targets, given each target's coefficients.

        On so few numbers plain Python is quicker than numpy.
        """
        return np.array(
            [
                [sum(map(mul, values, map(x.__getitem__, places)), offset) for x in coefficients]
                for places, values, offset in zip(*self, strict=True)
            ]
        )

    def as_batch(self, terms: int, intercept: bool) -> Batch:
        A = np.zeros((len(self.values), terms))
        np.add.at(A, (np.arange(len(A))[:, None], np.array(self.places, np.int64)), self.values)
        sides = {"offset": np.array(self.offsets)}
        return Batch(A[:, int(intercept) :], np.empty((len(A), 0)), None, sides)


def encoder_for(spec: ModelSpec, design: Design) -> EventEncoder | None:
    """Return the plan for a model's events, or None if they always need the general reader."""
    return _encoder(Same(spec), Same(design))


@lru_cache(maxsize=64)
def _encoder(same_spec: Same, same_design: Same) -> EventEncoder | None:
    spec, provenance = same_spec.value, same_design.value.schema.provenance
    if not spec.is_table or spec.effects or spec.feature_map or spec.read.missing:
        return None
    if provenance.first_release or provenance.units:
        return None
    encoder = EventEncoder(spec, same_design.value)
    return encoder if encoder.columns else None


class _Levels:
    """The level that each value of a column stands for. The general reader is asked once."""

    def __init__(self, spec: ModelSpec, design: Design, column: str, feature: Variable | None):
        self.column, self._spec, self._schema, self._feature = column, spec, design.schema, feature
        self._of_feature = None if feature is None else design.levels[feature.name]
        self._known: dict[type, dict[Any, str]] = {str: {}, int: {}, bool: {}}

    def of(self, events: list[Event]) -> list[str]:
        values = [event[self.column] for event in events]
        # Values of several types are all read as text, by other rules.
        if len(values) > 1 and len(set(map(type, values))) > 1:
            raise _NotPlain
        if (known := self._known.get(type(values[0]))) is None:
            raise _NotPlain
        return [known.get(value) or self._read(value, known) for value in values]

    def _read(self, value: Any, known: dict[Any, str]) -> str:
        if len(known) >= _MOST_REMEMBERED or len(str(value)) > 200:
            raise _NotPlain
        table = records_table([{self.column: value}], self._spec.read)
        reader = ColumnReader(self._spec, self._schema, table)
        if self._feature is None:
            read: Any = reader.labels(self.column)
        else:
            before = next(f for f in self._schema.features if f.name == self._feature.name)
            read = reader.read(self.column, feature_kind(reader, self._feature, before, False))
        if not isinstance(read, Labels) or len(read.levels) != 1:
            raise _NotPlain
        (level,) = read.levels
        if level in MISSING or not (self._of_feature is None or level in self._of_feature):
            raise _NotPlain
        known[value] = level
        return level


class _Rows(NamedTuple):
    """Events as the `Rows` that an expression is evaluated on."""

    events: list[Event]
    levels: dict[str, _Levels]

    def numbers_of(self, column: str) -> Floats:
        return np.array(_numbers([event[column] for event in self.events]), np.float64)

    def has_level(self, column: str, level: str) -> Floats:
        wanted = as_level(level)
        return np.array([own == wanted for own in self.levels[column].of(self.events)], np.float64)

    def where(self, row: int) -> str:
        return ""  # the general reader words the error

    def unweighted(self) -> Floats:
        return np.zeros(len(self.events))

    def values(self, variable: Variable) -> Floats:
        """Return rows × the features of a numeric variable."""
        if variable.expression is None:
            return self.numbers_of(variable.columns[0])[:, None]
        values = computed(variable.expression, self)
        values = values[:, None] if variable.basis is None else variable.basis.at(values)
        if not np.abs(values).max() <= LARGEST:
            raise _NotPlain
        return values


def _numbers(values: list[Any]) -> list[Any]:
    for value in values:
        kind = type(value)
        bound = LARGEST if kind is float else _LARGEST_INTEGER
        if not ((kind is float or kind is int or kind is bool) and -bound <= value <= bound):
            raise _NotPlain
    return values


class EventEncoder:
    """The plan. An event's features are its plain numbers and then the computed ones."""

    def __init__(self, spec: ModelSpec, design: Design) -> None:
        formula, self._offset = design.formula, spec.offset_variable
        variables = formula.predictors if formula else map(Variable.of_column, design.levels)
        plain, self._computed, categories = list[Variable](), list[Variable](), list[Variable]()
        for variable in variables:
            if variable.expression is not None:
                self._computed.append(variable)
            else:
                (plain if design.levels[variable.name] is None else categories).append(variable)
        self._plain = [variable.columns[0] for variable in plain]
        self._categories = [_Levels(spec, design, v.columns[0], v) for v in categories]
        expressions = [*self._computed, *filter(None, [self._offset])]
        compared = {name for v in expressions for name, is_number in v.uses if is_number is False}
        self._compared = {name: _Levels(spec, design, name, None) for name in compared}
        self.columns = {name for v in (*plain, *categories, *expressions) for name in v.columns}
        self._nesting = Nesting.of(Reading(spec, design.schema, training=False).columns)
        self._checked_keys: set[tuple[str, ...]] = set()
        numbers = [name for variable in (*plain, *self._computed) for name in variable.features]
        self._plan_terms(design, numbers, [variable.name for variable in categories])

    def _plan_terms(self, design: Design, numbers: list[str], categories: list[str]) -> None:
        """Sort the design's products into lone numbers, which need no work, and the rest."""
        first, shown = int(design.intercept), len(design.names())
        lone: dict[int, int] = {}
        self._products: list[tuple[list[int], Any, dict[Any, int]]] = []
        for product in design.products:
            if first >= shown:  # the rest are instruments
                break
            factors = [numbers.index(name) for name in product.columns if name in numbers]
            by = [categories.index(name) for name in product.columns if name in categories]
            if len(factors) == 1 and not by:
                lone[first] = factors[0]
            else:
                terms = enumerate(product.terms(design.levels), first)
                cells = {tuple(f.level for f in t if f.level is not None): j for j, t in terms}
                places = {(cell[0] if len(by) == 1 else cell): j for cell, j in cells.items()}
                self._products.append((factors, itemgetter(*by) if by else None, places))
            first += product.size(design.levels)
        self._constant = [1.0] * design.intercept
        self._lone, self._places = list(lone.values()), [0] * design.intercept + list(lone)

    def terms(self, given: Event | list[Any]) -> EventTerms | None:
        """Return the terms of an event or a short list of them, or None unless all are plain."""
        events, nesting = [given] if isinstance(given, dict) else given, self._nesting
        if len(events) > _MOST_EVENTS or set(map(type, events)) != {dict}:
            return None
        is_alone = isinstance(given, dict)
        if is_alone and list in map(type, events[0].values()) and not nesting.is_event(events[0]):
            return None
        try:
            return self._terms(flattened(events, nesting) if nesting.holders else events)
        except (_NotPlain, DataError):
            return None

    def _terms(self, events: list[Event]) -> EventTerms:
        for event in events:
            if (keys := tuple(event)) not in self._checked_keys:
                self._check(keys)
        features = [_numbers([event[name] for name in self._plain]) for event in events]
        rows = _Rows(events, self._compared)
        for variable in self._computed:
            for own, values in zip(features, rows.values(variable).tolist(), strict=True):
                own += values
        levels = list(zip(*[each.of(events) for each in self._categories], strict=True))
        all_places, all_values = [], []
        for own, cell in zip(features, levels or [()] * len(events), strict=True):
            places, values = self._places.copy(), self._constant + [own[j] for j in self._lone]
            for factors, cell_of, place_of in self._products:
                place = place_of.get(cell_of(cell) if cell_of else ())
                value = 0.0 if place is None else 1.0  # a reference level has no term
                for j in factors:
                    value *= own[j]
                places.append(place or 0)
                values.append(value)
            all_places.append(places)
            all_values.append(values)
        if self._offset is None:
            return EventTerms(all_places, all_values, [0.0] * len(events))
        return EventTerms(all_places, all_values, rows.values(self._offset)[:, 0].tolist())

    def _check(self, keys: tuple[Any, ...]) -> None:
        """Raise unless these keys have each column, and no two could be taken for each other."""
        if not (self.columns.issubset(keys) and all(type(key) is str for key in keys)):
            raise _NotPlain
        if len({*map(fold, keys)} - {""}) < len(keys):
            raise _NotPlain
        if len(self._checked_keys) < 64 and sum(map(len, keys)) < _MOST_REMEMBERED:
            self._checked_keys.add(keys)
