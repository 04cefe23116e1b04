"""The compose file against the manual, without Docker."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]
# The stack's own layout, which a value meant for a local server would break.
FIXED = {"ROWFIT_HOST", "ROWFIT_DATA_DIR", "ROWFIT_SCHEDULER", "ROWFIT_SOURCE_ROOT"}


def documented(prefix, pages):
    text = "".join(page.read_text() for page in ROOT.glob(f"docs/{pages}.md"))
    names = set(re.findall(rf"\b{prefix}_[A-Z0-9_]+", text))
    assert names
    return names


def passed_to(service):
    """The variables whose value in .env the service gets under the same name."""
    return {
        name
        for name, value in SERVICES[service]["environment"].items()
        if value is None or re.fullmatch(rf"\$\{{{name}(:[-?].*)?\}}", value)
    }


def test_every_setting_of_the_server_reaches_the_api():
    # Another test holds api.md to the server's settings. ROWFIT_PORT is the published port.
    assert documented("ROWFIT", "api") - passed_to("api") == FIXED | {"ROWFIT_PORT"}


def test_every_s3_setting_reaches_the_api_and_the_workers():
    assert documented("AWS", "*") - (passed_to("api") & passed_to("worker")) == set()


def test_the_deployment_page_names_the_variables_that_the_stack_reads():
    read = set(re.findall(r"\$\{(\w+)", TEXT))
    named = documented("ROWFIT", "deployment")
    assert named - read - passed_to("api") == FIXED
    assert read - named == {"ROWFIT_IMAGE"}
