"""A fit that is stored, forgotten and taken up again as often as it can be."""

from contextlib import closing

from rowfit.engine import local, snapshot
from rowfit.engine.admission import within
from rowfit.engine.driver import Fit, Progress
from rowfit.engine.estimate import estimate_of
from rowfit.engine.limits import Limits
from rowfit.engine.model import Model
from rowfit.engine.plan import Cursor
from rowfit.engine.runner import runner_for
from rowfit.engine.sources import Reading
from rowfit.engine.spec import parse_spec
from rowfit.solvers.blas import single_thread


def resumed_at_every_checkpoint(source, spec):
    spec, admit = parse_spec(spec), within(Limits())
    opened = local.open_rows(source, Reading(spec), Limits())
    now = Progress(Model(spec), Cursor())
    with single_thread(), runner_for(None, 1) as runner:
        while not now.cursor.finished:
            model = snapshot.from_record(snapshot.to_record(now.model), admit, "checkpoint")
            now = _to_next_checkpoint(Fit(opened, model, runner, admit), model, now.cursor, admit)
    return estimate_of(now.model)


def _to_next_checkpoint(fit, model, cursor, admit):
    now = Progress(model, cursor)
    with closing(fit.waves(lambda: now, lambda: False)) as waves:
        for wave in waves:
            now = fit.advance(now.model, now.cursor, wave, admit)
            assert now.error is None
            if now.cursor != cursor:
                break
    return now
