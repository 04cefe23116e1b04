"""The shape of the source tree. `make lint` checks its imports."""

import ast
import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
SOURCES = [path for top in SETUP["package-dir"].values() for path in (ROOT / top).rglob("*.py")]
FOLDERS = Counter(path.parent.relative_to(ROOT) for path in SOURCES if path.stem != "__init__")


def test_every_folder_is_installed():
    names = {".".join(["rowfit", *folder.parts]).removesuffix(".sdk") for folder in FOLDERS}
    assert names == set(SETUP["packages"])


def test_no_folder_has_more_than_fifteen_modules():
    assert [str(folder) for folder, count in FOLDERS.items() if count > 15] == []


def test_each_folder_of_tests_is_named_for_one_of_source():
    apart = {Path(), Path("compatibility"), Path("deployment")}
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert folders - apart - set(FOLDERS) == set()


def test_the_engine_never_asks_which_method_it_has():
    asked = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "engine").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "type")
        if ast.unparse(node.args[0]).rpartition(".")[2] in ("method", "solver", "state", "family")
        if "Mapping" not in ast.unparse(node)  # a spec that is not yet parsed
    ]
    assert asked == []
