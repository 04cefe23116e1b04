"""Open the fixtures that a release wrote. A release is named by its commit."""

import io
import json
import pickle
import zipfile
from functools import cache

import joblib
from compatibility.cases import FIXTURES

FIRST_RELEASE, SECOND_RELEASE = RELEASES = ("4e1b23d", "73283b5")


def fixture(release, name):
    return FIXTURES.with_name(release) / name


@cache
def _archive(release, name):
    return zipfile.ZipFile(io.BytesIO(fixture(release, name).read_bytes()))


@cache
def released(release, part):
    """What the release gave for the `models`, the `estimators` or the `data-folder`."""
    return json.loads(_archive(release, "expected.zip").read(f"{part}.json"))


def model_file(release, name):
    return _archive(release, "models.zip").read(f"{name}.rowfit.zip")


def unpickled(release, name, library):
    content = io.BytesIO(_archive(release, "pickles.zip").read(f"{name}.{library}"))
    return {"pickle": pickle, "joblib": joblib}[library].load(content)
