"""Every `bash` and `python` block of the README and the manual runs, and every link resolves."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from rowfit.service.settings import ServerSettings
from support.server import Server
from support.tables import houses

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.parametrize(
    ("page", "language"),
    [
        (page, language)
        for page in PAGES
        for language in ("bash", "python")
        if examples(page, language)
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_examples_run(page, language, tmp_path):
    houses().to_csv(tmp_path / "houses.csv", index=False)
    script = examples(page, language)
    server = Server(tmp_path / "server", "--source-root", tmp_path)

    def run():
        text = script.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
        command = [sys.executable, "-W", "error", "-c", text]
        if language == "bash":
            command = [
                "bash",
                "-eo",
                "pipefail",
                "-c",
                text.replace("curl ", "curl --fail-with-body "),
            ]
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
        )

    if ":8000" in script:
        with server:
            result = run()
    else:
        result = run()
    assert result.returncode == 0, result.stdout[-1000:] + result.stderr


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
