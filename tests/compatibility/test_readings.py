"""A model that release 0.1 began goes on reading its source as that release did."""

import json
import zipfile

import pytest
from compatibility.cases import FIXTURES
from compatibility.readings import READINGS

import rowfit


def released(name, folder):
    with zipfile.ZipFile(FIXTURES / "readings.zip") as archive:
        model = rowfit.load(archive.extract(f"{name}.rowfit.zip", folder))
        return model, json.loads(archive.read(f"{name}.json"))


@pytest.mark.parametrize("name", READINGS)
def test_an_old_model_predicts_and_learns_from_its_source_as_before(server, tmp_path, name):
    (model, predicted), (source, _) = released(name, tmp_path), READINGS[name](tmp_path)
    before = model.estimate()
    assert model.predict(source).tolist() == pytest.approx(predicted, nan_ok=True)
    model.save(tmp_path / "again")
    after = rowfit.load(tmp_path / "again").update(source).estimate()
    assert (after.names, after.rows) == (before.names, 2 * before.rows)
    if name != "booleans":
        assert after.coefficients == pytest.approx(before.coefficients)


@pytest.mark.parametrize(
    "name", sorted(READINGS.keys() - {"booleans", "zarr-times", "zarr-durations"})
)
def test_an_old_model_on_a_server_takes_its_source_from_todays_client(server, tmp_path, name):
    (model, _), (source, _) = released(name, tmp_path), READINGS[name](tmp_path)
    with rowfit.Client(server.url) as client:
        (remote := client.create(f"old-{name}", **model.spec)).merge(model)
        remote.update(source)
        assert remote.estimate().coefficients == pytest.approx(model.estimate().coefficients)
        assert remote.estimate().rows == 2 * model.estimate().rows


@pytest.mark.parametrize("name", ["zarr-times", "zarr-durations"])
def test_stored_counts_of_time_never_mix_with_decoded_ones(tmp_path, name):
    (old, _), (source, _) = released(name, tmp_path), READINGS[name](tmp_path)
    new = rowfit.fit(source, target="y")
    for one, other in ((old, new), (new, old)):
        with pytest.raises(rowfit.ConflictError, match="bare numbers"):
            one.merge(other)
