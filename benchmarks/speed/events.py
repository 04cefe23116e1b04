"""Events as applications send them: JSON records of eight numbers and two categories."""

import asyncio
import json
import time
from functools import partial

import numpy as np
import pandas as pd
import uvloop

import rowfit
from benchmarks.speed.harness import Result, Sample, Target, distance_from, peak_bytes, race
from benchmarks.speed.served import post_all, server

MODEL, SPEC, FIRST = "/v1/models/events", {"target": "y"}, 2000


def some_events(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(count, 8))).add_prefix("x")
    towns, devices = rng.integers(20, size=count), rng.integers(4, size=count)
    y = table.sum(axis=1) + towns / 10 - devices + rng.normal(size=count)
    towns, devices = ([f"k{code}" for code in codes] for codes in (towns, devices))
    return table.assign(town=towns, device=devices, y=y).to_dict("records")


def fitted_values(events):
    """The reference: least squares on explicit indicators."""
    table = pd.DataFrame(events)
    A = pd.get_dummies(table.drop(columns="y"), dtype=float).to_numpy()
    return A @ np.linalg.lstsq(A, table.y)[0]


def features_of(events):
    return [{name: value for name, value in event.items() if name != "y"} for event in events]


def _with_latency(seconds, latencies, x, pid="self"):
    p50, p99 = np.percentile(latencies, [50, 99]) * 1000
    return Sample(seconds, x, peak_bytes(pid), {"p50 ms": p50, "p99 ms": p99})


def _one_by_one(step, items, predictions):
    times = [time.perf_counter()]
    for item in items:
        step(item)
        times.append(time.perf_counter())
    return _with_latency(times[-1] - times[0], np.diff(times), predictions())


def in_rowfit(learns):
    events = some_events(FIRST)
    asked, model = features_of(events), rowfit.Model(**SPEC)
    if learns:
        return _one_by_one(lambda e: model.update([e]), events, lambda: model.predict(asked))
    model.update(events)
    return _one_by_one(
        lambda e: model.predict([e]), asked, lambda: [model.predict([e])[0] for e in asked]
    )


def in_river(learns):
    from river import compose, linear_model, preprocessing

    events = some_events(FIRST)
    labels = compose.Select("town", "device") | preprocessing.OneHotEncoder()
    model = (compose.Discard("town", "device") + labels) | linear_model.BayesianLinearRegression()
    pairs = list(zip(asked := features_of(events), (e["y"] for e in events), strict=True))
    learning = _one_by_one(
        lambda pair: model.learn_one(*pair), pairs, lambda: list(map(model.predict_one, asked))
    )
    return learning if learns else _one_by_one(model.predict_one, asked, lambda: learning.x)


def in_process(_):
    error = distance_from(fitted_values(some_events(FIRST)))
    for title, learns in (("Learn one event", True), ("Predict one event", False)):
        entries = {"rowfit": partial(in_rowfit, learns), "river": partial(in_river, learns)}
        found, targets = race(entries, error), []
        if "river" in found:
            ratio = found["rowfit"].seconds / found["river"].seconds
            targets.append(Target("time over river", ratio, 1.5, True))
        yield Result(f"{title}, in Python", FIRST, found, targets)


async def _beside_posts(requests, port, bodies):
    """Await `requests` while four producers post without pause."""

    def until_done():
        while not task.done():
            yield from (body for body in bodies if not task.done())

    task = asyncio.ensure_future(requests)
    await post_all(port, f"{MODEL}/rows", until_done(), "json", 4)
    return await task


def requests(folder, route, size, count, clients, ingests=False):
    """`route` is rowfit's "rows" or "predict", or None for the empty route."""
    events = some_events(FIRST)
    rows = [events[i] if size == 1 else events[i : i + size] for i in range(0, FIRST, size)]
    posted = [json.dumps(each).encode() for each in rows]
    asked = [json.dumps(each).encode() for each in features_of(events)]
    bodies = asked if route == "predict" else posted
    with server(folder, route is not None) as (http, port, pid):
        if route is not None:
            http.put(MODEL, json=SPEC)
            http.post(f"{MODEL}/rows", json=events).raise_for_status()
        path = "/empty" if route is None else f"{MODEL}/{route}"
        send = partial(post_all, port, path, form="json", clients=clients)
        if route != "rows":
            uvloop.run(send(bodies[:200]))
        started, work = time.perf_counter(), send(bodies * (count // len(bodies)))
        latencies = uvloop.run(_beside_posts(work, port, posted) if ingests else work)
        seconds, x = time.perf_counter() - started, None
        if route is not None and not ingests:  # each event was learned equally often
            x = http.post(f"{MODEL}/predict", json=features_of(events)).json()["predictions"]
        return _with_latency(seconds, latencies, x, pid)


def over_http(folder):
    error = distance_from(fitted_values(some_events(FIRST)))
    cases = [
        ("Post one event, 16 clients", "rows", 1, FIRST, 16, 1 / 3),
        ("Post 100 events, 4 clients", "rows", 100, 400, 4, 0.1),
        ("Predict one event, 16 clients", "predict", 1, 4 * FIRST, 16, 0.6),
    ]
    for title, route, size, count, clients, bound in cases:
        entry, peer = (
            partial(requests, folder, size=size, count=count, clients=clients),
            "empty route",
        )
        entries = {"rowfit": partial(entry, route), peer: partial(entry, None)}
        if route == "predict":
            entries["rowfit, while 4 clients post"] = partial(entry, route, ingests=True)
        found = race(entries, error)
        ratio = found[peer].seconds / found["rowfit"].seconds
        target = Target("rate over the empty route", ratio, bound, False)
        yield Result(title, size * count, found, [target])
