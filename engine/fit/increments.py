"""Learn what is new in a source. An increment and its record are learned whole, or not at all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from rowfit.engine.admission import Admit
from rowfit.engine.feeds.feed import Feed, Increment
from rowfit.engine.fit.driver import fit_source
from rowfit.engine.fit.progress import Progress
from rowfit.engine.fit.runner import Runner
from rowfit.engine.learning import updating
from rowfit.engine.learning.model import Model
from rowfit.engine.learning.unusual import watched
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.sources import refusals_named


def look_at(feed: Feed, model: Model) -> Iterator[Increment]:
    """Poll a feed, and return the increments that the model has not read.

    A method that needs further passes can make them only over an empty model's first increment, so
    it then gets as few increments as possible.
    """
    traits = model.method.traits
    at_once = not model.rows and (traits.needs_estimate or not traits.merges)
    return feed.look(model.seen, Reading(model.spec, model.schema), at_once)


def learn_increment(
    model: Model,
    increment: Increment,
    runners: tuple[Runner, Runner],
    admit: Admit,
    report: Callable[[Progress], None] = lambda _: None,
    interrupted: Callable[[], bool] = lambda: False,
) -> Model:
    """Return the model after it has learned the whole increment, ignoring any stop rules.

    `runners` is a local runner, and one for sources that workers can read.
    """
    after = model
    if increment.open is not None:
        with refusals_named():
            opened = replace(increment.open(Reading(model.spec, model.schema)), in_full=True)
        runner = runners[opened.suits_workers]
        after = fit_source(model, opened, runner, admit, report, interrupted)
        after = watched(model, updating.checked_as_stream(after)) if model.rows else after
    seen = increment.recorded(after.seen)
    return after if seen is after.seen else after.changed(seen=seen)
