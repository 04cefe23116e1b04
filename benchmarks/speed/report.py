"""The results as Markdown tables and a chart, written into docs/performance.md."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
_LATENCIES = ("p50 ms", "p99 ms")


def _figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _milliseconds(value):
    return f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def target_lines(result):
    for target in result.targets:
        bound = f"{'≤' if target.at_most else '≥'} {_figure(target.bound)}{target.unit}"
        cells = (
            f"{_figure(target.measured)}{target.unit}",
            bound,
            "met" if target.met else "**missed**",
        )
        yield f"| {result.title} | {target.text} | {' | '.join(cells)} |"


def _rate(result, row):
    return row.more.get("rows", result.rows) / row.seconds


def contender_lines(result):
    for number, row in enumerate(result.contenders.values()):
        error = "" if row.error is None else f"{row.error:.0e}"
        latency = " / ".join(_milliseconds(row.more[key]) for key in _LATENCIES if key in row.more)
        cells = (
            f"{row.seconds:.2f}",
            f"{_rate(result, row):,.0f}",
            error,
            f"{row.peak_bytes / 1e6:,.0f}",
            latency,
        )
        yield f"| {'' if number else result.title} | {row.name} | {' | '.join(cells)} |"


def _machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    packages = ("numpy", "scipy", "zarr", "dask", "scikit-learn")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB"
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def _chart(shown):
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    heights = [len(result.contenders) + 1 for result in shown]
    figure, axes = plt.subplots(
        len(shown), figsize=(8, 7), sharex=True, height_ratios=heights, layout="constrained"
    )
    for axis, result in zip(axes, shown, strict=True):
        rows = sorted(result.contenders.values(), key=lambda row: -row.seconds)
        colours = ["#1f5fbf" if row.name == "rowfit" else "#aab2c0" for row in rows]
        bars = axis.barh(
            [row.name for row in rows], [_rate(result, row) / 1e6 for row in rows], color=colours
        )
        axis.bar_label(
            bars,
            ["" if row.error is None else f"error {row.error:.0e}" for row in rows],
            padding=4,
            fontsize=8,
        )
        axis.set_title(result.title, loc="left", fontsize=10, fontweight="bold")
        axis.spines[["top", "right"]].set_visible(False)
        axis.margins(x=0.15)
    axes[-1].set_xlabel("million rows per second")
    figure.savefig(DOCS / "figures/speed.png", dpi=90)


def write(group, results):
    lines = [f"Machine: {_machine()}.", ""]
    if charted := [r for r in results if r.title.startswith(("In memory, 100 ", "Zarr"))]:
        _chart(charted)
        lines += ["![Rows per second and error of each contender](figures/speed.png)", ""]
    lines += [
        "| Work | Ratio | Measured | Target | |",
        "|---|---|--:|--:|---|",
        *(line for result in results for line in target_lines(result)),
        "",
        "| Work | Contender | Seconds | Rows/s | Error | Peak MB | p50 / p99 ms |",
        "|---|---|--:|--:|--:|--:|--:|",
        *(line for result in results for line in contender_lines(result)),
    ]
    page = DOCS / "performance.md"
    before, begin, rest = page.read_text().partition(f"<!-- {group} -->\n")
    _, end, after = rest.partition(f"<!-- end of {group} -->")
    page.write_text(before + begin + "\n".join(lines) + "\n" + end + after)
