"""Formulas, log links, absorbed effects and instruments, by each door of a real server."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import rowfit
from support.command import run
from support.doors import by_every_door
from support.panels import KINDS, assert_same, panel
from support.server import Server

DATA = panel(900)
STREAMED = dict(list(KINDS.items())[:3])


@pytest.mark.slow
@pytest.mark.parametrize("spec", STREAMED.values(), ids=STREAMED)
def test_every_door_gives_one_answer(server, tmp_path, spec):
    DATA.to_csv(path := tmp_path / "rows.csv", index=False)
    assert_same(by_every_door(server, path, **spec), rowfit.fit(DATA, **spec).estimate())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_job_fits_each_kind_and_its_model_predicts_and_downloads(server, tmp_path, kind):
    DATA.to_parquet(path := server.sources / f"{kind}.parquet", row_group_size=200)
    expected = rowfit.fit(DATA, **KINDS[kind])
    with rowfit.Client(server.url) as client:
        (model := client.create(f"kind-{kind}", **KINDS[kind])).fit(str(path)).wait()
        assert_same(model.summary(), expected.summary(), 1e-6)
        np.testing.assert_allclose(model.predict(DATA[:9]), expected.predict(DATA[:9]), 1e-6)
        model.save(tmp_path / "m.rowfit")
    assert_same(rowfit.load(tmp_path / "m.rowfit").estimate(), expected.estimate(), 1e-6)


@pytest.mark.slow
def test_posted_rows_and_merges_of_each_kind_survive_a_crash(tmp_path):
    kinds = STREAMED | {"tweedie": KINDS["tweedie"]}
    with Server(tmp_path) as server, rowfit.Client(server.url) as client:
        models = {name: client.create(name, **spec) for name, spec in kinds.items()}
        for start in range(0, 600, 20):
            for model in models.values():
                model.update(DATA[start : start + 20])
        for name, spec in STREAMED.items():
            models[name].merge(rowfit.fit(DATA[600:890], **spec))
            models[name].update(DATA[890:])
        before = models["tweedie"].estimate()
        server.restart()
        assert_same(models["tweedie"].estimate(), before)
        for name, spec in STREAMED.items():
            assert_same(models[name].estimate(), rowfit.fit(DATA, **spec).estimate())
        workers = models["effects"].effects()["worker"]
        assert list(workers) == list(map(str, sorted(set(DATA.worker))))


@pytest.mark.slow
def test_levels_past_the_state_limit_are_refused_and_nothing_is_lost(tmp_path):
    with Server(tmp_path, max_state_bytes=200_000) as server, rowfit.Client(server.url) as client:
        (model := client.create("m", formula="y ~ x | worker")).update(DATA)
        with pytest.raises(rowfit.RowfitError, match="ROWFIT_MAX_STATE_BYTES"):
            model.update(panel(9000, workers=10**6))
        assert model.estimate().rows == 900


@pytest.mark.slow
def test_the_command_line_fits_effects_and_lists_them(tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--formula 'count ~ x' --absorb firm,year --loss poisson --offset 'log(exposure)'"
    found = json.loads(run(f"fit rows.csv {flags} --weight w --json --out m.rowfit", cwd=tmp_path))
    spec = {"formula": "count ~ x + offset(log(exposure)) | firm + year", "loss": "poisson"}
    expected = rowfit.fit(DATA, weight="w", **spec)
    assert found["coefficients"] == pytest.approx(expected.estimate().coefficients)
    listed = pd.read_csv(io.StringIO(run("effects m.rowfit", cwd=tmp_path)), index_col=[0, 1])
    assert listed["value"]["firm"].to_dict() == pytest.approx(expected.effects()["firm"])
