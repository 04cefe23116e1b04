"""Seeded events, good and bad, and specs that use their columns in every way."""

import datetime as dt
import random
from functools import cache

GOOD = {
    "x": [0.5, 1.25, 2, 3.5, 7],
    "z": [-1.5, 0.0, 0.25, 4],
    "paid": [True, False],
    "size": [1.0, 2.5, 10],
    "town": ["York", "Leeds", "Zürich", "NA", "a b"],
    "shop": [1, 2, 30],
    "zip": ["007", "7", "1.50", "1.5"],
    "at": [
        "2024-03-01",
        "2024-03-02T10:30:00Z",
        "2023-12-31 23:59:59.123456789",
        "2024-06-01T01:00+05:30",
    ],
}
TARGETS = {"y": [-1.0, 0.5, 2, 3.25], "count": [0, 1, 4], "won": [True, False]}
ODD = [
    *(None, float("nan"), float("inf"), 1e200, -1e149, 2**53 + 1, 10**30, -1, 0, 1, 2.0, 30, 7),
    *(True, "", " York ", "york", "Hull", "NA", "N/A", "2", "2.0", "1,5", "true", "5%", "07"),
    *([1], {"a": 1}, [{"x": 1, "z": 2, "town": "York"}]),
    *(-0.0, 1e39, 1e-50, "2024-02-30", "2024-01-01T24:00", "2024/01/02", "2024-01-02 03:04 UTC"),
    *(dt.date(2024, 5, 1), dt.datetime(2024, 5, 1, 12, tzinfo=dt.UTC), "0001-01-01T00:00+01:00"),
]
SPECS = [
    {"target": "y", "features": ["x", "z", "paid", "town", "shop"], "categorical": ["shop"]},
    {"target": "y", "features": ["town", "zip", "x"], "intercept": False, "on_missing": "reject"},
    {"formula": "y ~ (x + z)*town + x:z + C(shop):zip", "reference": {"town": "York"}},
    {"formula": 'y ~ log(x) + poly(z, 2, raw=TRUE) + I(town == "York") + i(shop, x, ref=2)'},
    {"formula": "y ~ bs(x, knots=[0, 3, 8]):paid + user.tier + user.age", "weight": "size"},
    {"formula": "count ~ x + town", "loss": "poisson", "offset": "log(size)"},
    {"formula": "won ~ x + zip", "loss": "logistic", "offset": "z"},
    {"formula": "town ~ x + C(shop)", "loss": "multinomial"},
    {"target": ["y", "count"], "features": ["x", "town"], "covariance": "hc1"},
    {"formula": "y ~ town | x ~ size + zip"},
    {"formula": "y ~ x + I(2*x) + town", "solver": {"gamma2": 1.0}},
    {"formula": "log(size) ~ at + I(z/x > 0.1) + sqrt(x) + town", "numeric": ["at"]},
    {"target": "y", "exclude": ["count", "won", "zip", "at"], "forgetting": 0.999},
    {"formula": "I(y > 1) ~ x + I(at - 19000)", "loss": "logistic", "max_bad_rows": 1000},
]


def good_event(rng, columns=GOOD):
    user = {"tier": rng.choice(["free", "gold"]), "age": rng.randrange(18, 80)}
    return {name: rng.choice(values) for name, values in columns.items()} | {"user": user}


def any_event(rng, columns):
    event, name, fault = good_event(rng, columns), rng.choice([*columns, "user"]), rng.randrange(14)
    if fault < 4:
        event[name] = rng.choice(ODD)
    elif fault == 4:
        del event[name]
    elif fault == 5:
        event[rng.choice([name.upper(), f" {name}", "", "A", "records", "more"])] = rng.choice(ODD)
    elif fault == 6:
        event[name.title()] = event.pop(name)
    elif fault == 7:
        event[name] = rng.choice([None, float("nan")])
    return dict(rng.sample(list(event.items()), len(event)))


def any_request(rng, columns=GOOD):
    count = rng.choice([0, 0, 1, 2, 3])
    return [any_event(rng, columns) for _ in range(count)] if count else any_event(rng, columns)


@cache
def history():
    rng = random.Random(0)
    events = [good_event(rng) for _ in range(400)]
    targets = ({"y": rng.gauss(e["x"]), "count": rng.randrange(5)} for e in events)
    return [e | t | {"won": rng.random() < 0.4} for e, t in zip(events, targets, strict=True)]
