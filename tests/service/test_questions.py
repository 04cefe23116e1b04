"""What a fitted model can be asked, through a real server."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rowfit
from support.tables import FORMULA, assert_matches, houses

DATA = houses(600)
FITTED = smf.ols(FORMULA, DATA).fit()
CSV = {"Content-Type": "text/csv"}


@pytest.fixture(scope="module")
def remote(server):
    with rowfit.Client(server.url) as client:
        model = client.create("asked", target="price")
        model.update(DATA)
        yield model


@pytest.mark.slow
def test_the_client_asks_what_a_local_model_is_asked(remote):
    local = rowfit.Model(target="price").update(DATA)
    assert remote.test("area = 2")["p"] == pytest.approx(FITTED.f_test("area = 2").pvalue)
    assert remote.anova() == [pytest.approx(row) for row in local.anova()]
    assert remote.score(DATA)["r_squared"] == pytest.approx(FITTED.rsquared)
    assert_matches(remote.without("town").estimate(), smf.ols("price ~ area + kind", DATA).fit())
    lasso = local.with_penalty(l1="cv").estimate()
    assert remote.with_penalty(l1="cv").estimate().coefficients == pytest.approx(lasso.coefficients)
    assert remote.estimate(l1="cv").l1 == pytest.approx(lasso.l1)


def test_the_routes_refit_score_and_predict_a_file(server, remote):
    path, smaller = "/v1/models/asked", smf.ols("price ~ area", DATA).fit()
    assert_matches(server.http.get(f"{path}/summary?without=town&without=kind").json(), smaller)
    body = DATA.assign(id=range(600)).to_csv(index=False)
    scored = server.http.post(f"{path}/score?without=town,kind", content=body, headers=CSV)
    assert scored.json()["r_squared"] == pytest.approx(smaller.rsquared)
    for kind, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
        sent = server.http.post(f"{path}/predict?keep=id&format={kind}", content=body, headers=CSV)
        found = read(io.BytesIO(sent.content))
        assert list(found.id.astype(int)) == list(range(600))
        assert found.prediction.to_numpy() == pytest.approx(FITTED.fittedvalues.to_numpy())
    assert_matches(server.estimate(path), FITTED)


@pytest.mark.parametrize(
    "query", ["test?hypothesis=rooms", "estimate?l1=-1", "estimate?without=rooms", "summary?l1=1"]
)
def test_a_bad_question_is_the_askers_fault(server, remote, query):
    assert server.http.get(f"/v1/models/asked/{query}").status_code == 422


def test_the_residual_bins_show_a_missing_curve_and_stay_few(server):
    x = np.random.default_rng(0).uniform(-1, 1, 20_000)
    with rowfit.Client(server.url) as client:
        model = client.create("curved", intercept=True)
        for part in np.split(x, 40):
            model.update(part[:, None], 3 * part + part**2)
    bins = pd.DataFrame(server.http.get("/v1/models/curved/metrics").json()["residuals"])
    assert 8 <= len(bins) <= 32
    assert bins.rows.sum() == pytest.approx(20_000, rel=0.2)
    curve = ((bins.fitted - 1 / 3) / 3) ** 2 - 1 / 3
    assert bins["mean"].to_numpy() == pytest.approx(curve.to_numpy(), abs=0.08)


def test_models_are_searched_by_name(server, remote):
    server.create("other")
    found = server.http.get("/v1/models?search=SKE&brief=true").json()["models"]
    assert [(model["name"], model["spec"]) for model in found] == [("asked", None)]
