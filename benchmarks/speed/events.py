"""Events as applications send them: JSON records of eight numbers and two categories."""

import asyncio
import json
import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import uvloop

import rowfit
from benchmarks.speed.harness import Result, Sample, Target, distance_from, peak_bytes, race
from benchmarks.speed.served import post_all, server

MODEL, FIRST, STREAM = "/v1/models/events", 2000, 50_000
_UNSCORED = 200  # the first events, which bring all the levels
FORMULA = "y ~ x0 * device + x1 + I(x1**2) + x2 + x3 + x4 + x5 + x6 + town"


@dataclass(frozen=True)
class Kind:
    """A kind of model and request."""

    spec: dict = field(default_factory=lambda: {"target": "y"})
    query: str = ""
    keyed: bool = False

    def events(self, count):
        events = some_events(count)
        if "weight" in self.spec:
            return [event | {"x7": abs(event["x7"])} for event in events]
        if "loss" in self.spec:
            return [event | {"y": int(event["y"] > 0)} for event in events]
        return events

    def expected(self, count):
        """The predictions of statsmodels for the first events."""
        import statsmodels.formula.api as smf

        table = pd.DataFrame(self.events(count))
        formula = self.spec.get("formula") or "y ~ " + " + ".join(table.columns.drop("y"))
        if "loss" in self.spec:
            return smf.logit(formula, table).fit(disp=0).predict(table[:FIRST]).to_numpy()
        weights = table[self.spec["weight"]] if "weight" in self.spec else 1
        return smf.wls(formula, table, weights=weights).fit().predict(table[:FIRST]).to_numpy()


PLAIN = Kind()


def some_events(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(count, 8))).add_prefix("x")
    towns, devices = rng.integers(20, size=count), rng.integers(4, size=count)
    y = table.sum(axis=1) + towns / 10 - devices + rng.normal(size=count)
    towns, devices = ([f"k{code}" for code in codes] for codes in (towns, devices))
    return table.assign(town=towns, device=devices, y=y).to_dict("records")


def features_of(events):
    return [{name: value for name, value in event.items() if name != "y"} for event in events]


def _with_latency(seconds, latencies, x, pid="self"):
    p50, p99 = np.percentile(latencies, [50, 99]) * 1000
    return Sample(seconds, x, peak_bytes(pid), {"p50 ms": p50, "p99 ms": p99})


def _one_by_one(step, predict):
    """Time `step` on each event's index, and then predict the first events."""
    times = [time.perf_counter()]
    for i in range(STREAM):
        step(i)
        times.append(time.perf_counter())
    return _with_latency(times[-1] - times[0], np.diff(times), list(map(predict, range(FIRST))))


def in_rowfit(work):
    events = some_events(STREAM)
    asked, model = features_of(events), rowfit.Model(**PLAIN.spec)

    def predict_then_learn(i):
        if i >= _UNSCORED:
            model.predict([asked[i]])
        model.update([events[i]])

    steps = {
        "learn": lambda i: model.update([events[i]]),
        "predict": lambda i: model.predict([asked[i]]),
        "both": predict_then_learn,
    }
    if work == "predict":
        model.update(events)
    return _one_by_one(steps[work], lambda i: model.predict([asked[i]])[0])


def in_river(work):
    from river import compose, linear_model, preprocessing

    asked = features_of(events := some_events(STREAM))
    labels = compose.Select("town", "device") | preprocessing.OneHotEncoder()
    model = (compose.Discard("town", "device") + labels) | linear_model.BayesianLinearRegression()

    def learn(i):
        model.learn_one(asked[i], events[i]["y"])

    def predict(i):
        return model.predict_one(asked[i])

    def predict_then_learn(i):
        if i >= _UNSCORED:
            predict(i)
        learn(i)

    if work == "predict":
        _one_by_one(learn, predict)
    steps = {"learn": learn, "predict": predict, "both": predict_then_learn}
    return _one_by_one(steps[work], predict)


def in_process(_):
    error = distance_from(PLAIN.expected(STREAM))
    for title, work in (
        ("Learn", "learn"),
        ("Predict", "predict"),
        ("Predict, then learn", "both"),
    ):
        entries = {"rowfit": partial(in_rowfit, work), "river": partial(in_river, work)}
        found, targets = race(entries, error), []
        if "river" in found:
            ratio = found["rowfit"].seconds / found["river"].seconds
            targets.append(Target("time over river", ratio, 1.5, True))
        yield Result(f"{title} one event, in Python", STREAM, found, targets)


async def _beside_posts(requests, port, bodies):
    """Await `requests` while four producers post without pause."""

    def until_done():
        while not task.done():
            yield from (body for body in bodies if not task.done())

    task = asyncio.ensure_future(requests)
    await post_all(port, f"{MODEL}/rows", until_done(), "json", 4)
    return await task


def _start_long_job(http, folder):
    http.put("/v1/models/stored", json=PLAIN.spec)
    started = http.post("/v1/models/stored/jobs", json={"source": str(folder / "long")})
    job = started.raise_for_status().headers["location"]
    while not http.get(job).json()["rows_read"]:
        time.sleep(0.05)
    return job


def requests(folder, route, kind, size, count, clients, beside=None):
    """`route` is rowfit's "rows" or "predict", or None for the empty route.

    `beside` is what else the server does meanwhile: "posts" or "a job".
    """
    events = kind.events(FIRST)
    rows = [events[i] if size == 1 else events[i : i + size] for i in range(0, FIRST, size)]
    posted = [json.dumps(each).encode() for each in rows]
    asked = [json.dumps(each).encode() for each in features_of(events)]
    bodies = asked if route == "predict" else posted
    with server(folder, route is not None) as (http, port, pid):
        if route is not None:
            http.put(MODEL, json=kind.spec).raise_for_status()
            http.post(f"{MODEL}/rows", json=events).raise_for_status()
        path = "/empty" if route is None else f"{MODEL}/{route}{kind.query}"
        send = partial(post_all, port, path, form="json", clients=clients, keyed=kind.keyed)
        uvloop.run(send(bodies))
        job = _start_long_job(http, folder) if beside == "a job" else None
        started, work = time.perf_counter(), send(bodies * (count // len(bodies)))
        latencies = uvloop.run(_beside_posts(work, port, posted) if beside == "posts" else work)
        seconds, x = time.perf_counter() - started, None
        assert job is None or http.delete(job).json()["state"] == "cancelled"
        if route is not None and beside != "posts":  # each event was learned equally often
            answer = http.post(f"{MODEL}/predict", json=features_of(events)).json()
            x = (
                np.array(answer["probabilities"])[:, 1]
                if "loss" in kind.spec
                else answer["predictions"]
            )
        return _with_latency(seconds, latencies, x, pid)


def _against_the_empty_route(folder, title, route, bound, kind=PLAIN, size=1, beside=()):
    count, clients = (12 * FIRST, 16) if size == 1 else (5000, 4)
    entry = partial(requests, folder, kind=kind, size=size, count=count, clients=clients)
    entries = {"rowfit": partial(entry, route), "empty route": partial(entry, None)}
    entries |= {f"rowfit, beside {work}": partial(entry, route, beside=work) for work in beside}
    found = race(entries, distance_from(kind.expected(FIRST)))
    ratio = found["empty route"].seconds / found["rowfit"].seconds
    target = Target("rate over the empty route", ratio, bound, False)
    return Result(f"{title}, {clients} clients", size * count, found, [target])


def posting(folder):
    measure = partial(_against_the_empty_route, folder, route="rows")
    yield measure("Post one event", bound=1 / 3)
    kind = Kind({"formula": FORMULA, "weight": "x7"}, keyed=True)
    yield measure("Post one event with a formula, a weight and a key", bound=1 / 3, kind=kind)
    yield measure("Post 100 events", bound=0.1, size=100)


def predicting(folder):
    (folder / "long").mkdir()
    pd.DataFrame(some_events(10 * STREAM)).to_parquet(first := folder / "long/0.parquet")
    for copy in range(1, 1000):
        (folder / f"long/{copy}.parquet").hardlink_to(first)
    measure = partial(_against_the_empty_route, folder, route="predict", bound=0.6)
    yield measure("Predict one event", beside=("posts", "a job"))
    kind = Kind({"formula": FORMULA}, query="?interval=0.95")
    yield measure("Predict one event with a formula and intervals", kind=kind)
    yield measure("Predict one logistic event", kind=Kind({"target": "y", "loss": "logistic"}))
