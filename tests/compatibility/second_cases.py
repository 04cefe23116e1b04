"""The specs and rows that `fixtures/73283b5` has beyond those of `cases.py`.

The fixtures are never regenerated, so nothing here may change what it gives.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from compatibility import cases
from compatibility.cases import Case, table

FIXTURES = cases.FIXTURES.with_name("73283b5")


def panel(rows, seed):
    """The columns of `table`, with counts, amounts, an instrument, and cells that have units."""
    frame, rng = table(rows, seed), np.random.RandomState(100 + seed)
    frame["year"], frame["firm"] = 2001 + np.arange(rows) % 4, np.arange(rows) // 4 % 12
    frame["treated"] = 1 * (frame.firm < 6)
    frame["count"] = rng.poisson(frame.w * np.exp(1 + frame.u - frame.v))
    frame["amount"] = (rng.gamma(3, np.exp(frame.u) / 3) + 0.01).round(4)
    frame["cost"] = frame.amount * (rng.uniform(size=rows) < 0.6)
    frame["push"] = (frame.v + rng.uniform(size=rows) / 2).round(4)
    frame["lot"] = [f"lot{number % 70}" for number in range(rows)]
    frame["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows), "D")).astype(str)
    frame["mass"] = [f"{number} kg" for number in rng.randint(1, 50, rows)]
    frame["month"] = [f"{1 + number % 3:02}" for number in range(rows)]
    return frame


@dataclass(frozen=True)
class PanelCase(Case):
    count: int = 240

    def rows(self, seed, folder):
        return panel(self.count, seed)

    def queries(self, model):
        return panel(self.count, cases.FIRST)[:3]


def _fitted(formula, **spec):
    return PanelCase({"formula": formula, **spec}, fitted=True)


def _streamed(formula, **spec):
    return PanelCase({"formula": formula, **spec})


_BY_SHOP = {"covariance": "cluster", "cluster": "shop"}

NEW_MODELS = {
    "formula": _streamed("log(amount) ~ u*town + I(v > 0.5) + bs(v, knots=[0.3, 0.6])"),
    "formula-reference": _streamed("y ~ u + C(year) + town", reference={"year": 2003}),
    "formula-logical": _streamed("y ~ u + (u > 0.5 & v > 0.5) + (treated | grade > 2)"),
    "formula-offset": _streamed("c(y, z) ~ u + offset(2*v)", weight="w"),
    "event-study": _streamed("y ~ u + treated:C(year) | firm + year"),
    "event-study-reference": _streamed(
        "y ~ u + treated:C(year) | firm + year", reference={"year": 2002}
    ),
    "units": PanelCase({"target": "y", "features": ["day", "mass", "month"]}),
    "segments": _streamed("y ~ u + town", covariance="segments"),
    "segments-wide": _fitted("y ~ u + lot", covariance="segments"),
    "segments-stopped": _fitted("y ~ u + v", stop={"scaled_error": 0.2}),
    "two-way": _streamed("y ~ u + town", covariance="cluster", cluster=["shop", "lot"]),
    "hc1-running": _streamed("y ~ u + shop", covariance="hc1"),
    "hc1-forgetting": _streamed("y ~ u + town", covariance="hc1", forgetting=0.99),
    "lasso": _streamed("y ~ u + v + town", l1=2.0, standardize=True),
    "bad-rows": _streamed("y ~ u + log(count)", max_bad_rows=200),
    "effects": _streamed("y ~ u + v | shop", weight="w"),
    "effects-three": _streamed("y ~ u + v | shop + firm + town^year"),
    "effects-hc1": _fitted("y ~ u + v | shop + year", covariance="hc1"),
    "effects-cluster": _fitted("y ~ u + v | shop + year", **_BY_SHOP),
    "effects-instruments": _streamed("y ~ u | shop | v ~ push"),
    "effects-poisson": _fitted("count ~ u + v | firm + year", loss="poisson", offset="log(w)"),
    "effects-poisson-cluster": _fitted("count ~ u + v | shop", loss="poisson", **_BY_SHOP),
    "instruments": _streamed("y ~ u + town | v ~ push"),
    "instruments-cluster": _streamed("y ~ u | v ~ push", **_BY_SHOP),
    "poisson-stream": _streamed("count ~ u + town", loss="poisson", offset="log(w)"),
    "poisson-long-stream": PanelCase({"formula": "count ~ u + v", "loss": "poisson"}, count=3000),
    "poisson-fitted": _fitted("count ~ u + town", loss="poisson", covariance="hc1"),
    "gamma-stream": _streamed("amount ~ u + town", loss="gamma"),
    "gamma-fitted": _fitted("amount ~ u + town", loss="gamma", weight="w"),
    "tweedie-fitted": _fitted("cost ~ u + town", loss="tweedie", power=1.5, **_BY_SHOP),
    "logistic-hc1": _fitted("kind ~ u + v", loss="logistic", covariance="hc1"),
}
MODELS = cases.MODELS | NEW_MODELS

NEW_JOURNALS = {
    name: NEW_MODELS[name] for name in ("formula", "effects", "two-way", "poisson-stream")
}
JOURNALS = cases.JOURNALS | NEW_JOURNALS

# A record of what was read holds absolute paths. On Linux these stay the same in any folder.
HERE = "/proc/self/cwd"
GROWING = {"folder": f"{HERE}/arriving", "file": f"{HERE}/log.csv", "zarr": f"{HERE}/rows.zarr"}
GROWING_SPECS = {"folder": cases.Y, "file": cases.Y, "zarr": {"intercept": True}}


def growing_rows(stage):
    """Return the rows that each growing source has at stage 1 or 2."""
    return table(400, cases.FIRST)[["u", "v", "town", "y"]][: 200 * stage]


def write_growing(folder, stage):
    """Write the sources of `GROWING`. Stage 2 adds a file, some lines and some chunks."""
    rows = growing_rows(stage)
    (folder / "arriving").mkdir(exist_ok=True)
    parts = {f"arriving/{n}.csv": rows[100 * n : 100 * (n + 1)] for n in range(2 * stage)}
    for name, part in (parts | {"log.csv": rows}).items():
        part.to_csv(folder / name, index=False, lineterminator="\n")
        cases.backdate(folder / name)
    cases.write_zarr(folder / "rows.zarr", rows[["u", "v"]].to_numpy(), rows.y.to_numpy())
