"""Robust errors with every other option, against statsmodels or the formula written out."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from patsy import dmatrix

import rowfit
from support.command import run

rng, ROWS = np.random.default_rng(0), 6000
FRAME = pd.DataFrame(
    {
        "g": rng.choice(list("abcd"), ROWS),
        "u": rng.normal(size=ROWS),
        "v": rng.exponential(size=ROWS),
        "firm": rng.integers(60, size=ROWS),
        "year": rng.integers(40, size=ROWS),
        "w": rng.uniform(0.5, 2, ROWS),
    }
)
_noise = FRAME.v * rng.normal(size=ROWS) + rng.normal(size=60)[FRAME.firm] * FRAME.u
FRAME["y"] = FRAME.u + (FRAME.g == "b") + _noise + rng.normal(size=40)[FRAME.year] / 2
FRAME = FRAME.assign(z=FRAME.y**2, yes=1 * (FRAME.y > 0.5), size=np.digitize(FRAME.y, [-0.5, 1]))
X, FEATURES = np.asarray(dmatrix("g + u + v", FRAME)), ["g", "u", "v"]
KINDS = {
    "hc1": {"covariance": "hc1"},
    "one way": {"covariance": "cluster", "cluster": "firm"},
    "two ways": {"covariance": "cluster", "cluster": ["firm", "year"]},
}
kinds = pytest.mark.parametrize("kind", KINDS)


def options(kind, frame=FRAME):
    if kind == "hc1":
        return {"cov_type": "HC1"}
    return {"cov_type": "cluster", "cov_kwds": {"groups": frame[KINDS[kind]["cluster"]].to_numpy()}}


def streamed(frame, parts, **spec):
    model = rowfit.Model(**spec)
    for start in range(0, len(frame), size := len(frame) // parts):
        model.update(frame[start : start + size])
    return model


def written_out(kind, scores, bread, spent):
    def meat(*columns):
        sums = pd.DataFrame(scores).groupby([FRAME[c] for c in columns]).sum().to_numpy()
        return sums.T @ sums * len(sums) / (len(sums) - 1) * (ROWS - 1) / ROWS

    middle = scores.T @ scores if kind == "hc1" else meat("firm")
    if kind == "two ways":
        middle += meat("year") - meat("firm", "year")
    return np.sqrt(spent * np.diag(bread @ middle @ bread))


@pytest.mark.slow
@kinds
def test_several_targets_with_weights_match_statsmodels_stored_streamed_and_merged(kind, tmp_path):
    spec = {"target": ["y", "z"], "features": FEATURES, "weight": "w", **KINDS[kind]}
    late = FRAME.sort_values("g", ascending=False)
    streamed(late[:3000], 3, **spec).save(tmp_path / "m")
    merged = rowfit.load(tmp_path / "m").merge(rowfit.fit(late[3000:], **spec))
    for model in (rowfit.fit(FRAME, **spec), streamed(late, 20, **spec), merged):
        found = model.summary()
        for t, target in enumerate("yz"):
            expected = smf.wls(f"{target} ~ g + u + v", FRAME, weights=FRAME.w).fit(**options(kind))
            np.testing.assert_allclose(found.standard_errors[:, t], expected.bse, rtol=1e-8)
            assert found.f[t] == pytest.approx(expected.fvalue, rel=1e-7)


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("option", [{"ridge": 400.0}, {"forgetting": 0.999}], ids=str)
def test_a_ridge_or_forgetting_gives_the_sandwich_of_that_estimate(kind, option):
    w = option.get("forgetting", 1.0) ** np.arange(ROWS)[::-1]
    G = X.T * w @ X
    bread = np.linalg.inv(G + option.get("ridge", 0) * np.diag([0, 1, 1, 1, 1, 1]))
    scores = X * (w * (FRAME.y - X @ bread @ (X.T * w) @ FRAME.y)).to_numpy()[:, None]
    rows, used = w.sum() ** 2 / (w**2).sum(), np.trace(bread @ G)
    found = streamed(FRAME, 7, target="y", features=FEATURES, **KINDS[kind], **option).estimate()
    expected = written_out(kind, scores, bread, rows / (rows - used))
    np.testing.assert_allclose(
        found.standard_errors, expected, rtol=1e-8 if "ridge" in option else 1e-4
    )


@pytest.mark.slow
@kinds
def test_logistic_is_exact_when_stored_and_near_on_a_stream(kind):
    spec = {"target": "yes", "features": FEATURES, "loss": "logistic", **KINDS[kind]}
    expected = smf.logit("yes ~ g + u + v", FRAME).fit(disp=0, tol=1e-12, **options(kind))
    found = (model := rowfit.fit(FRAME, **spec)).summary()
    np.testing.assert_allclose(found.standard_errors, expected.bse, rtol=1e-7)
    assert (found.distribution, found.warnings) == ("normal", [])
    for near in (streamed(FRAME, 12, **spec), model.update(FRAME[:5])):
        np.testing.assert_allclose(near.estimate().standard_errors, expected.bse, rtol=0.05)
        assert "robust errors are approximate" in near.estimate().warnings[-1]


@kinds
def test_multinomial_has_the_sandwich_of_its_joint_scores(kind):
    model = rowfit.fit(FRAME, target="size", features=FEATURES, loss="multinomial", **KINDS[kind])
    p = model.predict_proba(FRAME)
    scores = ((np.eye(3)[FRAME["size"]] - p)[:, :, None] * X[:, None]).reshape(ROWS, -1)
    bends = p[:, :, None] * (np.eye(3) - p[:, None])
    bread = np.linalg.pinv(np.einsum("mkl,mi,mj->kilj", bends, X, X).reshape(18, 18), 1e-10)
    expected = written_out(kind, scores, bread, 1 if kind == "hc1" else ROWS / (ROWS - 12))
    np.testing.assert_allclose(model.estimate().standard_errors.T.ravel(), expected, rtol=1e-6)


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("grows", [False, True], ids=["wide", "made wide by levels"])
def test_a_wide_stream_has_running_errors_that_say_so(kind, grows, monkeypatch, tmp_path):
    monkeypatch.setattr("rowfit.solvers.covariance.meat.MAX_CLUSTER_PRODUCTS", 150_000)
    most = np.minimum(70, 9 + np.arange(ROWS) // 30) if grows else np.full(ROWS, 70)
    frame = FRAME.assign(g=[f"s{level:02}" for level in np.random.default_rng(1).integers(most)])
    spec = {"target": "y", "features": FEATURES, **KINDS[kind]}
    if kind == "two ways":
        frame["year"] %= 12
    expected = smf.ols("y ~ g + u + v", frame).fit(**options(kind, frame))
    values, vectors = np.linalg.eigh(expected.cov_params())

    def like(found):
        clipped = any("negative eigenvalues" in text for text in found.warnings)
        return np.sqrt(np.abs(vectors**2 @ (np.maximum(values, 0) if clipped else values)))

    streamed(frame[:3000], 15, **spec).save(tmp_path / "m")
    found = rowfit.load(tmp_path / "m").update(frame[3000:]).estimate()
    rough = 0.07 if kind == "two ways" else 0.04  # two ways take a difference of approximations
    np.testing.assert_allclose(found.standard_errors[-2:], like(found)[-2:], rtol=rough)
    assert any("robust errors are approximate" in text for text in found.warnings)
    exact = rowfit.fit(frame, **spec).estimate()
    np.testing.assert_allclose(exact.standard_errors, like(exact), rtol=1e-8)


@pytest.mark.parametrize("kind", ["hc1", "one way"])
@pytest.mark.parametrize("extra", [0, 40])
def test_the_only_row_of_a_level_gives_its_term_no_error(kind, extra):
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(ROWS, extra))).add_prefix("n")
    frame = pd.concat([FRAME, noise], axis=1)
    frame.loc[7, "g"] = "e"
    found = rowfit.fit(frame, target="y", features=[*FEATURES, *noise], **KINDS[kind]).summary()
    expected = smf.ols(f"y ~ {' + '.join([*FEATURES, *noise])}", frame).fit(**options(kind))
    assert np.flatnonzero(np.isnan(found.p)).tolist() == [found.names.index("g[e]")] == [4]
    np.testing.assert_allclose(
        np.delete(found.standard_errors, 4), np.delete(expected.bse, 4), rtol=1e-7
    )
    assert any("No standard error for g[e]" in text for text in found.warnings)


@pytest.mark.slow
def test_few_clusters_in_either_way_are_warned_of_by_every_door(server, tmp_path):
    FRAME.to_csv(file := tmp_path / "t.csv", index=False)
    printed = json.loads(run(f"fit {file} --target y --features u --cluster firm,g --json"))
    with rowfit.Client(server.url) as client:
        spec = {"target": "y", "features": ["u"], "covariance": "cluster", "cluster": ["firm", "g"]}
        (remote := client.create("two-ways", **spec)).update(FRAME)
        found = remote.summary()
    np.testing.assert_allclose(found.standard_errors, printed["standard_errors"], rtol=1e-9)
    assert (found.clusters, "30 clusters or fewer" in found.warnings[0]) == (4, True)


def test_what_has_no_sandwich_is_refused_with_the_reason():
    with pytest.raises(rowfit.SpecError, match="do not minimise the loss"):
        rowfit.Model(solver="sgd", covariance="hc1")
    with pytest.raises(rowfit.SpecError, match="one column twice"):
        rowfit.Model(target="y", covariance="cluster", cluster=["a", "A"])
