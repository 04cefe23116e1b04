"""Every `bash` and `python` block of the README and the manual runs, and every link resolves.

In a page of recipes, a `text` block is what the block before it prints.
"""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from rowfit.service.settings import ServerSettings
from support.server import Server
from support.tables import houses

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


RECIPES = [ROOT / "docs/recipes.md", ROOT / "docs/living-data.md"]
BLOCK = r"^```(bash|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"


def blocks(page):
    return re.findall(BLOCK, page.read_text(), re.M | re.S)


def printed(script, language, folder, server):
    text = script.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
    command = [sys.executable, "-W", "error", "-c", text]
    if language == "bash":
        command = ["bash", "-eo", "pipefail", "-c", text.replace("curl ", "curl --fail-with-body ")]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stdout[-1000:] + result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(page, language, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        for language in sorted({block[0] for block in blocks(page)})
        if page not in RECIPES
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_examples_run(page, language, tmp_path):
    houses().to_csv(tmp_path / "houses.csv", index=False)
    script = "".join(text for own, text, _ in blocks(page) if own == language)
    server = Server(tmp_path / "server", "--source-root", tmp_path)
    with server if ":8000" in script else nullcontext():
        printed(script, language, tmp_path, server)


@pytest.mark.slow
@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.name)
def test_each_recipe_prints_what_the_page_shows(page, tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/samples.py"], cwd=tmp_path, check=True)
    with Server(tmp_path / "server", "--source-root", tmp_path) as server:
        for language, script, shown in blocks(page):
            assert printed(script, language, tmp_path, server).split() == shown.split()


def test_links_between_pages_resolve():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                assert re.search(
                    rf"^#+ `?{anchor.replace('-', '.')}`?$", target.read_text(), re.M | re.I
                ), anchor


def test_every_setting_is_in_the_manual():
    text = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in ServerSettings.model_fields if f"ROWFIT_{name.upper()}" not in text
    ] == []
