"""The commands and their options. Each imports its work late, so that --help stays quick."""

import gc
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from rowfit.core.errors import RowfitError
from rowfit.core.text import printable

app = typer.Typer(
    help="Streaming and out-of-core regression: the batch answer in one pass, with an error bar.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE", help="A Zarr store or a data file: a path, a folder, a glob or a URL."
    ),
]
A = Annotated[str | None, typer.Option("--a", help="The matrix in a Zarr store. [default: A]")]
B = Annotated[
    str | None,
    typer.Option("--b", help="The targets: an array in the store, or another file. [default: b]"),
]
Target = Annotated[str | None, typer.Option(metavar="COL", help="The table column to predict.")]
Formula = Annotated[
    str | None,
    typer.Option(metavar="TEXT", help="In place of --target, as in 'log(y) ~ a*b | firm | x ~ z'."),
]
Absorb = Annotated[
    list[str] | None, typer.Option(metavar="C1,C2", help="Columns whose effects are absorbed.")
]
Offset = Annotated[
    str | None, typer.Option(metavar="TEXT", help="A column, or such as 'log(exposure)'.")
]
Weight = Annotated[str | None, typer.Option(metavar="COL", help="The column of row weights.")]
Power = Annotated[float | None, typer.Option(metavar="X", help="For --loss tweedie: 1 to 2.")]
Features = Annotated[
    list[str] | None,
    typer.Option(
        metavar="C1,C2",
        help="The columns to use. A name with a comma goes in double quotes. [default: all others]",
    ),
]
Exclude = Annotated[
    list[str] | None, typer.Option(metavar="C1,C2", help="Columns to leave out, such as an id.")
]
Categorical = Annotated[
    list[str] | None, typer.Option(metavar="C1,C2", help="Columns of numbers that are categories.")
]
Numeric = Annotated[
    list[str] | None, typer.Option(metavar="C1,C2", help="Dates or codes to fit as numbers.")
]
Reference = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=LEVEL", help="A category's reference level. Repeat it for several."),
]
Loss = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="logistic, multinomial, poisson, gamma or tweedie. [default: squared]"
    ),
]
Spec = Annotated[
    str | None,
    typer.Option(metavar="JSON_OR_FILE", help="The model spec. Other options override its fields."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A dask scheduler. [default: local threads]")
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `fit --out`.")]
StopTrace = Annotated[
    float | None, typer.Option(metavar="X", help="Stop once the expected squared error is X.")
]
StopRelativeError = Annotated[
    float | None,
    typer.Option(metavar="X", help="Stop once the expected error is this share of ‖x‖, as 0.01."),
]
StopScaledError = Annotated[
    float | None,
    typer.Option(metavar="X", help="Stop once every standardised slope is known to X, as 0.01."),
]
StopStandardError = Annotated[
    list[str] | None,
    typer.Option(metavar="TERM=X", help="Stop once this term's error is X. Repeat it for several."),
]
Covariance = Annotated[
    str | None, typer.Option(metavar="NAME", help="hc1, cluster or segments. [default: classical]")
]
Cluster = Annotated[
    list[str] | None,
    typer.Option(metavar="C1,C2", help="Cluster the errors by one or two columns."),
]
PlannedRows = Annotated[
    int | None, typer.Option(metavar="N", help="Tunes sequential intervals. [default: 100000]")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rowfit {version('rowfit')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None: ...


@app.command()
def serve(
    host: Annotated[
        str | None, typer.Option(help="Beyond loopback needs ROWFIT_API_KEY. [default: 127.0.0.1]")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 picks a free one. [default: 8000]")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where models live. [default: rowfit-data]")
    ] = None,
    source_root: Annotated[
        list[str] | None,
        typer.Option(metavar="DIR_OR_URL", help="Where jobs may read. Repeat it for several."),
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the HTTP service. Each option is also a variable, such as ROWFIT_DATA_DIR."""
    from rowfit.service.server import serve as run
    from rowfit.service.settings import ServerSettings

    given = {"host": host, "port": port, "data_dir": data_dir, "scheduler": scheduler}
    run(ServerSettings.load(**given, source_root=source_root or None))


@app.command()
def backup(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The copy to write or replace, or - for a pipe.")
    ],
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", envvar="ROWFIT_DATA_DIR", help="[default: rowfit-data]"),
    ] = None,
) -> None:
    """Copy a server's models, keys and jobs to one file. The server may be running."""
    from rowfit.cli.backup import back_up_to

    back_up_to(file, data_dir or Path("rowfit-data"))


@app.command()
def fit(
    source: Source,
    a: A = None,
    b: B = None,
    target: Target = None,
    features: Features = None,
    exclude: Exclude = None,
    categorical: Categorical = None,
    numeric: Numeric = None,
    reference: Reference = None,
    solver: Annotated[str | None, typer.Option(metavar="NAME", help="[default: ksgd]")] = None,
    loss: Loss = None,
    formula: Formula = None,
    absorb: Absorb = None,
    offset: Offset = None,
    weight: Weight = None,
    power: Power = None,
    stop_trace: StopTrace = None,
    stop_relative_error: StopRelativeError = None,
    stop_scaled_error: StopScaledError = None,
    stop_standard_error: StopStandardError = None,
    covariance: Covariance = None,
    cluster: Cluster = None,
    planned_rows: PlannedRows = None,
    spec: Spec = None,
    scheduler: Scheduler = None,
    out: Annotated[Path | None, typer.Option(metavar="MODEL", help="Save the model.")] = None,
    json: Json = False,
) -> None:
    """Fit a source in one pass and print the estimate."""
    from rowfit.cli import fitting, specs

    given = specs.gather(
        spec,
        solver=solver,
        target=target,
        features=features,
        exclude=exclude,
        categorical=categorical,
        numeric=numeric,
        reference=reference,
        loss=loss,
        formula=formula,
        absorb=absorb,
        offset=offset,
        weight=weight,
        power=power,
        stop_trace=stop_trace,
        stop_relative_error=stop_relative_error,
        stop_scaled_error=stop_scaled_error,
        stop_standard_error=stop_standard_error,
        covariance=covariance,
        cluster=cluster,
        planned_rows=planned_rows,
    )
    fitting.fit(source, given, a, b, scheduler, out, json)


@app.command()
def predict(
    model: ModelFile,
    source: Source,
    a: A = None,
    interval: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Add intervals, such as 0.95.")
    ] = None,
    json: Json = False,
) -> None:
    """Print a prediction for each row of a source, as CSV."""
    from rowfit.cli import fitting

    fitting.predict(model, source, a, interval, json)


@app.command()
def summary(
    model: ModelFile,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    ridge: Annotated[
        str | None, typer.Option(metavar="X", help='Refit with this ridge, or "gcv" to pick one.')
    ] = None,
    l1: Annotated[float, typer.Option("--l1", metavar="X", help="Refit with this l1 penalty.")] = 0,
    sequential: Annotated[
        bool, typer.Option("--sequential", help="Tests that hold however often one looks.")
    ] = False,
    json: Json = False,
) -> None:
    """Print a saved model's regression table, or refit it under a penalty without its rows."""
    from rowfit.cli import fitting

    fitting.summary(model, level, ridge, l1, sequential, json)


@app.command()
def effects(model: ModelFile, json: Json = False) -> None:
    """Print a saved model's absorbed effects, as CSV."""
    from rowfit.cli import fitting

    fitting.effects(model, json)


@app.command()
def convert(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="Anything that `fit` reads.")],
    store: Annotated[Path, typer.Argument(metavar="STORE", help="The Zarr store to create.")],
    b: B = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="C1,C2", help="The columns to keep. [default: all]")
    ] = None,
    categorical: Categorical = None,
    spec: Spec = None,
) -> None:
    """Write a table or a matrix as a Zarr store, which can be sampled and read in parallel."""
    from rowfit.cli import fitting, specs

    fitting.convert(
        table, store, b, specs.names(columns), specs.gather(spec, categorical=categorical)
    )


@app.command()
def complete(
    source: Source,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The Zarr store to create.")],
    alpha: Annotated[
        float | None, typer.Option(help="Pulls filled values to zero. [default: 0.1/√rows]")
    ] = None,
    rho: Annotated[
        float | None, typer.Option(help="Take the given values as noisy, with this penalty.")
    ] = None,
    a: A = None,
    b: B = None,
    target: Annotated[
        str | None, typer.Option(metavar="COL", help="A column to leave as it is.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="C1,C2", help="To complete. [default: all numeric]")
    ] = None,
    spec: Spec = None,
    tolerance: Annotated[float, typer.Option(help="Stop at this relative change.")] = 1e-6,
    max_iterations: int = 5000,
) -> None:
    """Fill the gaps of a nearly low-rank matrix in which a gap tends to mean near zero."""
    from rowfit._complete import complete as run
    from rowfit.cli import fitting, specs

    done = run(
        source,
        out,
        alpha=alpha,
        rho=rho,
        a=a,
        b=b,
        target=target,
        columns=specs.names(columns),
        read=specs.gather(spec).get("read"),
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    fitting.warn(done.warnings)
    print(f"filled {done.filled:,} gaps in {done.rows:,} rows, with alpha {done.alpha:.3g}")


@app.command()
def push(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="Anything that `fit` reads, or - for a pipe.")
    ],
    url: Annotated[
        str, typer.Argument(metavar="URL", help="Such as http://127.0.0.1:8000/v1/models/prices")
    ],
    target: Target = None,
    features: Features = None,
    exclude: Exclude = None,
    categorical: Categorical = None,
    numeric: Numeric = None,
    reference: Reference = None,
    loss: Loss = None,
    formula: Formula = None,
    absorb: Absorb = None,
    offset: Offset = None,
    weight: Weight = None,
    power: Power = None,
    stop_trace: StopTrace = None,
    stop_relative_error: StopRelativeError = None,
    stop_scaled_error: StopScaledError = None,
    stop_standard_error: StopStandardError = None,
    covariance: Covariance = None,
    cluster: Cluster = None,
    planned_rows: PlannedRows = None,
    spec: Spec = None,
    until_converged: Annotated[
        bool, typer.Option("--until-converged", help="Stop sending once a stop rule holds.")
    ] = False,
    json: Json = False,
) -> None:
    """Send rows to a model on a server, creating it if need be. The key is ROWFIT_API_KEY."""
    from rowfit.cli import specs
    from rowfit.cli.push import push as run

    given = specs.gather(
        spec,
        target=target,
        features=features,
        exclude=exclude,
        categorical=categorical,
        numeric=numeric,
        reference=reference,
        loss=loss,
        formula=formula,
        absorb=absorb,
        offset=offset,
        weight=weight,
        power=power,
        stop_trace=stop_trace,
        stop_relative_error=stop_relative_error,
        stop_scaled_error=stop_scaled_error,
        stop_standard_error=stop_standard_error,
        covariance=covariance,
        cluster=cluster,
        planned_rows=planned_rows,
    )
    run(source, url, given, until_converged, json)


@app.command()
def demo(
    live: Annotated[
        bool, typer.Option("--live", help="Stream slowly and keep the dashboard up until Ctrl-C.")
    ] = False,
) -> None:
    """Fit New York's flights of 2013 over HTTP and from Zarr, beside numpy's answer."""
    from rowfit.cli.demo import run

    run(live)


def main() -> None:
    # Arrow's own allocator keeps tens of megabytes, and imports make no garbage worth finding.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a name's or a rule's signs
        sys.stdout.reconfigure(errors="replace")
    try:
        app()
    except RowfitError as error:
        print(f"rowfit: {printable(str(error))}", file=sys.stderr)
        sys.exit(1)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
