"""The package as users get it: built, and installed away from the checkout."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

import rowfit
from support.problems import lstsq, problem, relative_error, write_store

ROOT = Path(__file__).parents[1]


def test_the_public_names_are_few_and_all_resolve():
    names = {name for name in rowfit.__all__ if not name.endswith("Error")}
    assert names == {"Client", "Estimate", "Model", "Summary", "complete", "fit", "load"}
    assert all(getattr(rowfit, name).__doc__ for name in rowfit.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_works_and_adds_only_rowfit(tmp_path, origin):
    def call(*command, folder=tmp_path):
        return subprocess.run(
            command, cwd=folder, check=True, capture_output=True, text=True
        ).stdout

    copy, environment = tmp_path / "copy", tmp_path / "env"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    if origin == "git":
        call("git", "init", folder=copy)
        call("git", "add", ".", folder=copy)
        call(
            "git", "-c", "user.name=t", "-c", "user.email=t@localhost", "commit", "-m.", folder=copy
        )
        package = f"git+file://{copy}"
    else:
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", copy)
        (package,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", environment)
    (site,) = environment.glob("lib/*/site-packages")
    before = set(site.iterdir())
    call(environment / "bin/pip", "install", "--no-deps", package)
    shutil.rmtree(copy)
    assert {path.name.partition("-")[0] for path in set(site.iterdir()) - before} == {"rowfit"}
    # Only the dependencies are borrowed: a plain path entry does not load the editable install.
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(site) in call(
        environment / "bin/python", "-c", "import rowfit; print(rowfit.__file__)"
    )

    A, b = problem()
    printed = call(environment / "bin/rowfit", "fit", write_store(tmp_path / "s", A, b), "--json")
    assert relative_error(json.loads(printed)["coefficients"], lstsq(A, b)) < 1e-12
    command = [environment / "bin/rowfit", "serve", "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://[\d.:]+", process.stderr.readline())[0]
            assert httpx.put(f"{url}/v1/models/m", timeout=60).status_code == 201
            assert httpx.get(f"{url}/docs").status_code == 200
        finally:
            process.terminate()
