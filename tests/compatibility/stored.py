"""Open the fixtures of commit 4e1b23d."""

import io
import json
import pickle
import zipfile
from functools import cache

import joblib
from compatibility.cases import FIXTURES


@cache
def _archive(name):
    return zipfile.ZipFile(io.BytesIO((FIXTURES / name).read_bytes()))


def released(part):
    """What the release gave for the `models`, the `estimators` or the `data-folder`."""
    return json.loads(_archive("expected.zip").read(f"{part}.json"))


def model_file(name):
    return _archive("models.zip").read(f"{name}.rowfit.zip")


def unpickled(name, library):
    content = io.BytesIO(_archive("pickles.zip").read(f"{name}.{library}"))
    return {"pickle": pickle, "joblib": joblib}[library].load(content)
