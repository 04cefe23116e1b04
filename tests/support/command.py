"""The `rowfit` command, in a process of its own."""

import shlex
import subprocess
import sys

COMMAND = [sys.executable, "-m", "rowfit"]


def _result(line, **options):
    command = [*COMMAND, *shlex.split(line)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


def run(line, **options):
    """What a command that must succeed prints."""
    result = _result(line, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def refused(line, **options):
    """The one line that a command which must fail prints, on stderr."""
    result = _result(line, **options)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1), (
        result.stderr
    )
    return result.stderr
