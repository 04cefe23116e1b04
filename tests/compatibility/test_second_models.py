"""Models that commit 73283b5 saved or pickled open, go on learning, and give the same answers."""

import numpy as np
import pytest
from compatibility.cases import EMPTY, FIRST, LATER, observed
from compatibility.references import assert_includes, assert_least_squares, frame_of
from compatibility.second_cases import MODELS
from compatibility.stored import SECOND_RELEASE, model_file, released, unpickled

import rowfit

RELEASED = released(SECOND_RELEASE, "models")


def loaded(name, folder):
    (folder / "old.rowfit.zip").write_bytes(model_file(SECOND_RELEASE, name))
    return rowfit.load(folder / "old.rowfit.zip")


def test_an_event_study_is_now_against_the_year_that_it_names(tmp_path):
    name = "event-study-reference"
    model, stored = loaded(name, tmp_path), RELEASED[name]["stored"]
    found, old = model.estimate(), np.array(stored["summary"]["coefficients"])
    (level,) = model.spec["reference"].values()
    years = ["C(" in term for term in found.names]
    (named,) = (j for j, term in enumerate(found.names) if f"[{level}]" in term)
    np.testing.assert_allclose(found.coefficients, old - old[named] * np.array(years), atol=1e-9)
    assert_includes(observed(model, MODELS[name]), {"predictions": stored["predictions"]})


@pytest.mark.parametrize("name", [name for name in MODELS if name != "event-study-reference"])
def test_a_model_gives_what_it_gave_and_goes_on_as_it_did(name, tmp_path):
    model, case, expected = loaded(name, tmp_path), MODELS[name], RELEASED[name]
    assert_includes(model.spec, expected["spec"])
    assert_includes(observed(model, case), expected["stored"])
    if "refusal" in expected:
        with pytest.raises(getattr(rowfit, expected["refusal"])):
            model.update(case.rows(LATER, tmp_path))
        return
    model.update(case.rows(LATER, tmp_path))
    assert_includes(observed(model, case), expected["later"], rel=1e-6)
    if case.exact and name != "hc1-two-passes":  # on a stream its errors are approximate
        frames = [frame_of(case, FIRST), frame_of(case, LATER)]
        assert_least_squares(model.estimate(), case.spec, frames)


@pytest.mark.parametrize("name", ["formula", "effects-three", "two-way", "instruments", "units"])
def test_an_old_model_merges_into_a_new_one(name, tmp_path):
    case = MODELS[name]
    model = rowfit.Model(**case.spec).update(case.rows(LATER, tmp_path))
    found, expected = model.merge(loaded(name, tmp_path)).estimate(), RELEASED[name]["later"]
    np.testing.assert_allclose(found.coefficients, expected["summary"]["coefficients"], atol=1e-9)
    np.testing.assert_allclose(found.standard_errors, expected["summary"]["standard_errors"])


@pytest.mark.parametrize(("name", "like"), EMPTY.items())
def test_an_empty_model_takes_its_first_rows(name, like, tmp_path):
    model, case = loaded(name, tmp_path), MODELS[like]
    model.update(case.rows(FIRST, tmp_path))
    assert_includes(observed(model, case), RELEASED[like]["stored"], rel=1e-6)


@pytest.mark.parametrize("library", ["pickle", "joblib"])
@pytest.mark.parametrize("name", ["cluster", "targets", "logistic-fitted"])
def test_a_pickled_model_and_its_results_keep_their_fields(name, library):
    model, estimate, summary = (
        unpickled(SECOND_RELEASE, f"{part}/{name}", library)
        for part in ("models", "estimates", "summaries")
    )
    assert_includes(observed(model, MODELS[name]), RELEASED[name]["stored"])
    assert_includes(estimate.to_dict(), RELEASED[name]["estimate"])
    assert_includes(summary.to_dict(), RELEASED[name]["stored"]["summary"])
    assert "town[York]" in repr(summary)
