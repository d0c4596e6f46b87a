"""The flags that say what a file leaves open, which every command that reads a log has."""

import argparse
import re
from typing import Any

FORMAT_FLAGS = {
    "time": "COLUMN",
    "sample_time": "STEP",
    "resample": "STEP",
    "decimal": "point|comma",
    "separator": "CHARACTER",
    "encoding": "NAME",
    "sheet": "NAME",
    "run": "COLUMN",
}


class Parser(argparse.ArgumentParser):
    """Takes an error code such as -9.9E37 for a value, as argparse does from Python 3.14 on."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(?:\.?\d|inf|nan)", re.I)


def add_format_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the flags of a file's format. A flag that is not given is absent from the result."""
    group = parser.add_argument_group("what a file leaves open")
    group.argument_default = argparse.SUPPRESS
    for name, value in FORMAT_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=value, help=f"as data.{name}")
    group.add_argument(
        "--missing", nargs="+", action="extend", metavar="VALUE", help="as data.missing"
    )
