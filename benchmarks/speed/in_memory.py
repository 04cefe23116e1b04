"""Arrays in memory: against the BLAS limit, the peers, a row loop, and logistic regression."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.speed.data import load_arrays, save_arrays
from benchmarks.speed.harness import (
    Result,
    Sample,
    Target,
    distance_from,
    import_ahead,
    race,
    timed,
)

SIZES = {35: 4_000_000, 100: 2_000_000, 1000: 100_000}
BATCH = 10_000


def ours(folder, **spec):
    import rowfit

    A, b = load_arrays(folder)
    import_ahead()
    rowfit.fit((A[:300, :3], b[:300]), **spec)  # loads any compiled loop
    return timed(lambda: rowfit.fit((A, b), **spec).estimate().coefficients)


def bare_dsyrk(folder):
    """AᵀA and nothing else, by the faster of threaded BLAS and a thread per part."""
    from threadpoolctl import threadpool_limits

    A, cores = load_arrays(folder)[0], os.cpu_count()
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        split = timed(lambda: sum(pool.map(lambda part: part.T @ part, np.array_split(A, cores))))
    # Second, since BLAS's own threads go on spinning for a while and would slow the other.
    return Sample(min(timed(lambda: A.T @ A).seconds, split.seconds))


def scikit_learn(folder, name, **options):
    from sklearn import config_context, linear_model

    A, b = load_arrays(folder)
    model = getattr(linear_model, name)(fit_intercept=False, **options)

    def work():
        if name != "SGDRegressor":
            return model.fit(A, b).coef_
        for start in range(0, len(A), BATCH):
            model.partial_fit(A[start : start + BATCH], b[start : start + BATCH])
        return model.coef_

    with config_context(assume_finite=True):
        return timed(work)


def river(folder):
    import pandas as pd
    from river.linear_model import BayesianLinearRegression

    A, b = load_arrays(folder)
    frame, target = pd.DataFrame(A, copy=False), pd.Series(b)
    model = BayesianLinearRegression(alpha=1e12)

    def work():
        for start in range(0, len(A), 10 * BATCH):
            model.learn_many(frame[start : start + 10 * BATCH], target[start : start + 10 * BATCH])
        return model.predict_many(pd.DataFrame(np.eye(A.shape[1]))).to_numpy()

    return timed(work)


def polars_online(folder):
    import polars as pl
    import polars_online as online

    A, b = load_arrays(folder)
    frame = pl.DataFrame(A)
    spec = online.spec.ewridge(
        "m",
        targets=["b"],
        features=frame.columns,
        ridge=1e-18,
        fit_intercept=False,
        half_life=float("inf"),
        gram_block_rows=1024,
        gram_threads="auto",
        max_rows_between_solves=len(b),
        solve_every=float(len(b)),
    )
    frame, bank = frame.with_columns(b=b), online.ModelBank([spec])

    def work():
        bank.fit(frame.iter_slices(10 * BATCH))
        return online.gram.solve(bank.gram("m")[0], ridge=0.0)

    sample = timed(work)
    sample.x = np.ravel(sample.x)[-A.shape[1] :]
    return sample


def vowpal_wabbit(folder):
    """From its own text format, which is how it is fed. A tenth of the rows, timed tenfold."""
    from vowpalwabbit import Workspace

    A, b = load_arrays(folder)
    layout = "%.17g | " + " ".join(f"{j}:%.7g" for j in range(A.shape[1]))
    if not (path := folder / "rows.vw").exists():
        np.savetxt(path, np.column_stack([b, A])[: len(b) // 10], layout)

    def work():
        model = Workspace(f"--quiet --noconstant -l 20 -d {path}")
        model.run_parser() if not model.parser_ran else None
        return [model.get_weight(j) for j in range(A.shape[1])]

    sample = timed(work)
    sample.seconds *= 10
    return sample


def least_squares(folder):
    for columns, rows in SIZES.items():
        for name, condition in (("1", 1), ("1e7", 1e7)):
            error = distance_from(save_arrays(folder, rows, columns, condition))
            entries = {"rowfit": ours, "bare dsyrk": bare_dsyrk}
            if columns == 100:
                entries |= {
                    "LinearRegression": partial(scikit_learn, name="LinearRegression", tol=1e-15),
                    "Ridge, Cholesky": partial(
                        scikit_learn, name="Ridge", alpha=1e-12, solver="cholesky", copy_X=False
                    ),
                    "SGDRegressor": partial(
                        scikit_learn, name="SGDRegressor", penalty=None, shuffle=False
                    ),
                    "river": river,
                }
            if (columns, condition) == (100, 1):
                entries |= {"polars-online": polars_online, "Vowpal Wabbit": vowpal_wabbit}
            found = race({who: partial(entry, folder) for who, entry in entries.items()}, error)
            seconds = found["rowfit"].seconds
            bound = 1.3 if condition == 1 else 2.5
            targets = [
                Target("time over bare dsyrk", seconds / found["bare dsyrk"].seconds, bound, True)
            ]
            if (columns, condition) == (100, 1e7):
                ratio = found["LinearRegression"].seconds / seconds
                targets.append(Target("speed over LinearRegression", ratio, 6, False))
            title = f"In memory, {columns:,} columns, condition {name}"
            yield Result(title, rows, found, targets)


def numpy_row_loop(folder):
    A, b = load_arrays(folder)

    def work():
        x, M = np.zeros(A.shape[1]), np.eye(A.shape[1])
        for a, y in zip(A, b, strict=True):
            v = M @ a
            v /= (root := np.sqrt(1 + a @ v))
            x += v * ((y - a @ x) / root)
            M -= np.outer(v, v)
        return x

    return timed(work)


def order_dependent(folder):
    rows = 200_000
    error = distance_from(save_arrays(folder, rows, 100))
    entries = {
        "rowfit, adaptive γ²": partial(ours, folder, solver={"gamma2": "adaptive"}),
        "rowfit, Woodbury": partial(ours, folder, solver={"name": "sqn", "lambda2": 1e-6}),
        "numpy row loop": partial(numpy_row_loop, folder),
    }
    found = race(entries, error)
    loop = found["numpy row loop"].seconds
    targets = [
        Target(
            f"{name.removeprefix('rowfit, ')}: speed over the loop", loop / row.seconds, 5, False
        )
        for name, row in found.items()
        if "rowfit" in name
    ]
    yield Result("Order-dependent, 100 columns", rows, found, targets)


def logistic(folder):
    rows = 1_000_000
    x = save_arrays(folder, rows, 100) / 5
    A = load_arrays(folder)[0]
    np.save(folder / "b.npy", y := 1.0 * (A @ x + np.random.default_rng(1).logistic(size=rows) > 0))

    def loss(x):
        return np.logaddexp(0, (1 - 2 * y) * (A @ np.ravel(x))).mean()

    peer = partial(scikit_learn, folder, "LogisticRegression", C=np.inf, solver="newton-cholesky")
    best = loss(peer(tol=1e-13).x)
    # The peer gets the loosest tolerance that still reaches 1e-8.
    tolerance = next(
        tol for tol in np.geomspace(1e-3, 1e-8, 6) if loss(peer(tol=tol).x) < best + 1e-8
    )
    entries = {
        "rowfit": partial(ours, folder, loss="logistic"),
        "newton-cholesky": partial(peer, tol=tolerance),
    }
    found = race(entries, lambda x: max(0.0, loss(x) - best))
    ratio = found["newton-cholesky"].seconds / found["rowfit"].seconds
    yield Result(
        "Logistic, 100 columns (error: excess mean loss)",
        rows,
        found,
        [Target("speed over newton-cholesky", ratio, 2, False)],
    )


def lasso_with_rowfit(folder):
    import rowfit

    A, b = load_arrays(folder)

    def fit(rows):
        model = rowfit.fit((A[:rows], b[:rows]), intercept=True)
        return model.with_penalty(l1="cv").estimate().coefficients[1:]

    fit(1000)
    return timed(partial(fit, len(b)))


def lasso_with_scikit_learn(folder):
    from sklearn.linear_model import LassoCV

    A, b = load_arrays(folder)
    return timed(lambda: LassoCV(n_jobs=-1).fit(A, b).coef_)


def lasso(folder):
    """Each has its own folds: about 24 against 5. The error is the distance from least squares."""
    rows = 1_000_000
    exact = save_arrays(folder, rows, 100)
    contenders = {"rowfit": lasso_with_rowfit, "LassoCV": lasso_with_scikit_learn}
    found = race(
        {name: partial(fit, folder) for name, fit in contenders.items()}, distance_from(exact)
    )
    ratio = Target(
        "speed over LassoCV", found["LassoCV"].seconds / found["rowfit"].seconds, 10, False
    )
    yield Result("Cross-validated lasso, 100 columns, fit included", rows, found, [ratio])
