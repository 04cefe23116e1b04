"""`python -m rowfit` is the `rowfit` command."""

from rowfit.cli.main import main

main()
