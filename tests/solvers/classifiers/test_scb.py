from collections import Counter

import numpy as np
import pytest

import rowfit
from rowfit.solvers.classifiers.sign_patterns import Patterns
from support.problems import write_store

rng = np.random.default_rng(0)
A = rng.normal(size=(900, 2))
y = (np.arctan2(*A.T) // (np.pi / 3)).astype(int) % 3
BITS = A @ rng.normal(size=(2, 12)) > 0
ON_BITS = {"name": "scb", "measurements": None, "levels": 3}


def equation_5_1(train, labels, test, levels):
    groups, scores = np.unique(labels), np.zeros((len(test), len(set(labels))))
    for chosen in (one for level in Patterns(12, levels, 0, 0).tuples for one in level):
        counts = Counter((*row[chosen], g) for row, g in zip(train, labels, strict=True))
        for i, row in enumerate(test):
            P = np.array([counts[(*row[chosen], g)] for g in groups])
            if P.any():
                scores[i] += [p / P.sum() * np.abs(p - P).sum() / P.sum() for p in P]
    return scores / (levels * 12)


def test_scores_are_the_thesis_equation():
    found = rowfit.fit((BITS[:60], y[:60]), solver=ON_BITS).predict_scores(BITS[60:160])
    np.testing.assert_allclose(found, equation_5_1(BITS[:60], y[:60], BITS[60:160], 3), atol=1e-14)


def test_a_tree_decides_node_by_node_with_each_nodes_levels():
    tree = {"levels": 1, "groups": [0, {"levels": 3, "groups": [1, 2]}]}
    found = rowfit.fit((BITS, y), solver=ON_BITS | {"tree": tree}).predict(BITS[:200])
    first = equation_5_1(BITS, y > 0, BITS[:200], 1).argmax(axis=1)
    second = equation_5_1(BITS[y > 0], y[y > 0], BITS[:200], 3).argmax(axis=1)
    assert (found == first * (1 + second)).all()
    with pytest.raises(rowfit.DataError, match=r'"7" is not in solver\.tree'):
        rowfit.fit((BITS, y + 7), solver=ON_BITS | {"tree": tree})


@pytest.mark.slow
def test_streamed_merged_saved_and_served_fits_are_identical(tmp_path, server, create):
    whole, streamed, merged = (
        rowfit.fit((A, y), loss="classes"),
        rowfit.Model(solver="scb"),
        rowfit.Model(solver="scb"),
    )
    for part in np.array_split(np.argsort(-y), 7):
        streamed.update(A[part], y[part]).save(tmp_path / "m")
        streamed = rowfit.load(tmp_path / "m")
        merged.merge(rowfit.fit((A[part], y[part]), solver="scb"))
    model = create(solver="scb")
    server.post(model, A[:9], y[:9])
    server.finish(server.start_job(model, write_store(server.sources / "signs", A[9:], y[9:])))
    served = server.http.post(f"{model}/predict", json={"A": A.tolist()}).json()["scores"]
    for scores in (streamed.predict_scores(A), merged.predict_scores(A), served):
        assert (scores == whole.predict_scores(A)).all()
    assert (whole.predict(A) == y).mean() > 0.95
    assert server.http.get(f"{model}/summary").json()["coefficients"] == []
    with pytest.raises(rowfit.ConflictError, match="seed"):
        merged.merge(rowfit.fit((A, y), solver="scb", seed=1))


@pytest.mark.parametrize("by_level", [False, True])
def test_repeating_it_mends_what_one_level_cannot_tell_apart(by_level):
    angles = np.random.default_rng(1).uniform(0.1, 1.4, 900)
    rows, middle = np.c_[np.cos(angles), np.sin(angles)], np.abs(angles - 0.75) < 0.2
    solver = {"name": "scb", "levels": 1, "by_level": by_level}
    once, often = (rowfit.fit((rows, middle), solver=solver | {"applications": k}) for k in (1, 5))
    assert (
        (once.predict(rows) == middle).mean() < 0.75 < 0.85 < (often.predict(rows) == middle).mean()
    )
    with pytest.raises(rowfit.ConflictError, match="stored source"):
        often.update(rows, middle)


def test_its_scores_make_features_for_a_linear_model():
    scores = rowfit.fit((A, y), solver={"name": "scb", "levels": 3}).predict_scores(A)
    plain, mapped = (
        rowfit.fit((X, y), loss="multinomial", ridge=1e-3, intercept=True).predict(X)
        for X in (A, scores)
    )
    assert (plain == y).mean() < 0.5 < 0.9 < (mapped == y).mean()
