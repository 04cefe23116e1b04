"""`python -m benchmarks.speed [CASE...]`. A run of every case rewrites docs/performance.md."""

import sys
import tempfile
from pathlib import Path

from benchmarks.speed import in_memory, models, report, served, stored, tables

CASES = (
    *(in_memory.least_squares, stored.zarr_stores, stored.ten_times, in_memory.order_dependent),
    *(served.http, stored.flights, in_memory.logistic),
    *(tables.parquet_tables, tables.csv_table, tables.many_cells, tables.robust_errors),
    *(tables.logistic_tables, served.wide_posts, models.claim_counts, models.panels, served.kafka),
)


def main(names):
    cases = {case.__name__: case for case in CASES}
    if not set(names) <= set(cases):
        sys.exit(f"the cases are: {' '.join(cases)}")
    results = []
    for name in names or cases:
        with tempfile.TemporaryDirectory(prefix="rowfit-bench-") as folder:
            for result in cases[name](Path(folder)):
                results.append(result)
                print(
                    *report.contender_lines(result),
                    *report.target_lines(result),
                    "",
                    sep="\n",
                    flush=True,
                )
    if not names:
        report.write(results)


if __name__ == "__main__":
    main(sys.argv[1:])
