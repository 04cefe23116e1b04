import io
import json

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Lasso, Ridge
from typer.main import get_command

import rowfit
from rowfit.cli.main import app
from support.command import refused, run
from support.server import wait_for
from support.tables import FORMULA, assert_matches, houses

DATA = houses(400)
FITTED = smf.ols(FORMULA, DATA).fit()


@pytest.fixture
def folder(tmp_path):
    DATA.to_csv(tmp_path / "houses.csv", index=False)
    rowfit.fit(DATA, target="price").save(tmp_path / "m.zip")
    return tmp_path


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if hasattr(command, "commands") else [command]


def test_each_commands_help_has_an_example_of_it_with_its_own_flags():
    for command in commands(get_command(app)):
        lines = [line.split() for line in command.epilog.splitlines() if "rowfit " in line]
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert lines
        for words in lines:
            assert command.name in words[1:3]
            assert {word for word in words if word.startswith("--")} <= flags


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "peer"),
    [
        ("--ridge 5e4", Ridge(5e4)),
        ("--l1 8e5", Lasso(8e5 / 2 / len(DATA))),
        ("--spec lasso.json", Lasso(8e5 / 2 / len(DATA))),
    ],
)
def test_a_pipe_is_fitted_with_a_penalty(folder, flag, peer):
    (folder / "lasso.json").write_text('{"l1": 8e5}')
    line = f"fit - --target price --features area {flag} --json"
    found = json.loads(run(line, cwd=folder, input=DATA.to_csv(index=False)))
    expected = peer.fit(DATA[["area"]], DATA.price)
    assert found["coefficients"] == pytest.approx([expected.intercept_, *expected.coef_])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--stop-trace -1", "--stop-trace"),
        ("--max-levels 2", "--max-levels"),
        ("--out houses.csv", "is the input"),
    ],
)
def test_an_error_names_the_flag(folder, flags, named):
    assert named in refused(f"fit houses.csv --target price {flags}", cwd=folder)


@pytest.mark.slow
def test_a_model_file_is_asked(folder):
    def asked(line):
        return json.loads(run(f"{line} --json", cwd=folder))

    assert asked("test m.zip area=2")["p"] == pytest.approx(FITTED.f_test("area = 2").pvalue)
    assert [row["df"] for row in asked("anova m.zip")["anova"]] == [1, 3, 1]
    assert asked("score m.zip houses.csv")["r_squared"] == pytest.approx(FITTED.rsquared)
    run("export m.zip small.zip --without town,kind", cwd=folder)
    assert_matches(asked("summary small.zip"), smf.ols("price ~ area", DATA).fit())
    assert asked("summary m.zip --l1 cv")["l1"] > 0


@pytest.mark.slow
def test_an_update_learns_each_file_once(folder):
    (folder / "in").mkdir()
    line = "fit in --target price --update grown.zip --only-new --json"
    for name, part in (("b", DATA[:250]), ("a", DATA[250:])):
        part.to_parquet(folder / "in" / f"{name}.parquet")
        found = json.loads(run(line, cwd=folder))
    assert_matches(found, FITTED)


@pytest.mark.slow
def test_a_server_is_run_from_the_shell(server, folder):
    url = f"{server.url}/v1/models/shell"
    (source := server.sources / "shell").mkdir()
    DATA[:250].to_parquet(source / "1.parquet")
    job = run(f"job start {source} {url} --target price --follow 0.1").strip()
    wait_for(lambda: server.estimate("/v1/models/shell")["rows"] == 250)
    assert job in run(f"job list {url}")
    run(f"job cancel {job}")
    assert "cancelled" in refused(f"job watch {job}")
    DATA[250:].to_parquet(source / "2.parquet")
    run(f"job start {source} {url} --only-new")
    assert_matches(json.loads(run(f"summary {url} --json")), FITTED)
    predicted = pd.read_csv(io.StringIO(run(f"predict {url} houses.csv --keep town", cwd=folder)))
    assert list(predicted.town) == list(DATA.town)
    assert list(predicted.prediction) == pytest.approx(list(FITTED.fittedvalues))
    versions = json.loads(run(f"versions {url} --json"))["versions"]
    earlier = next(own["version"] for own in versions if own["rows"] == 250)
    assert "250 rows" in run(f"rollback {url} {earlier}")
    run(f"import m.zip {url}-2", cwd=folder)
    run(f"delete {url}")
    listed = json.loads(run(f"models {server.url} --json"))["models"]
    assert {own["name"]: own["rows"] for own in listed if "shell" in own["name"]} == {
        "shell-2": 400
    }
