"""The command, its config, jobs, sweeps and console."""

from narxsearch.cli.command import main

__all__ = ["main"]
