"""`narxsearch fit`: its files and flags, as overrides for Hydra."""

import argparse
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

from narxsearch.cli.flags import FORMAT_FLAGS, Parser, add_format_flags
from narxsearch.cli.overrides import OVERRIDE, quoted
from narxsearch.errors import NarxError


class _FitParser(Parser):
    def error(self, message: str) -> NoReturn:
        raise NarxError(f"{message}; see narxsearch fit --help")


def fit_parser() -> argparse.ArgumentParser:
    parser = _FitParser(
        prog="narxsearch fit",
        usage="%(prog)s FILE... --inputs A B --outputs C [KEY=VALUE ...]",
        description="Fit a model to logged inputs and outputs. Columns go by name, or by position "
        "from 0. With physics=FILE, its equations are fitted, and name the columns.",
        epilog="Keys, such as: output_dir=fit timeout=60 max_parameters=50 data.test=new.csv "
        "tracking=none",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("path", nargs="*", metavar="FILE", help="a file, a folder, a pattern or an archive")
    add("--inputs", nargs="*", action="extend", metavar="COLUMN", help="none: a signal by itself")
    add("--outputs", nargs="*", action="extend", metavar="COLUMN")
    add_format_flags(parser)
    add("--force", action="store_true", help="replace what output_dir holds, but no file it reads")
    add("--multirun", "-m", action="store_true", help="sweep over keys such as seed=0,1,2")
    add("--cfg", "-c", metavar="job", help="list every key instead of fitting")
    add("--config-dir", "-cd", action="append", metavar="FOLDER", help="add configs of your own")
    return parser


def fit_arguments(arguments: list[str]) -> tuple[list[str], list[str] | None]:
    """The files of `narxsearch fit`, and its arguments for Hydra if it names its columns."""
    overrides: list[str] = []
    flags: list[str] = []
    for before, word in pairwise(["", *arguments]):
        # What stands where an output must is its name, whatever it looks like.
        is_override = OVERRIDE.fullmatch(word) and before != "--outputs" and not Path(word).exists()
        (overrides if is_override else flags).append(word)
    given = vars(fit_parser().parse_intermixed_args(flags))
    if not given.get("path"):
        raise NarxError("name a file, as in: narxsearch fit rig.csv --inputs valve --outputs level")
    keys = {override.partition("=")[0].lstrip("+") for override in overrides}
    has_inputs = "inputs" in given or "data.inputs" in keys
    has_outputs = given.get("outputs") or "data.outputs" in keys
    if not ((has_inputs and has_outputs) or "physics" in keys):
        return given["path"], None
    # Hydra takes its options only before or after all overrides.
    result = ["--multirun"] if "multirun" in given else []
    if "cfg" in given:
        result += ["--cfg", given["cfg"]]
    for folder in given.get("config_dir", ()):
        result += ["--config-dir", folder]
    result.append("data=file")
    for key in ("path", "inputs", "outputs", "missing"):
        if key in given:
            result.append(f"data.{key}=[{','.join(map(quoted, given[key]))}]")
    result += [f"data.{key}={given[key]}" for key in FORMAT_FLAGS if key in given]
    return given["path"], result + overrides
