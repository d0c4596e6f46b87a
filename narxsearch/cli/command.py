"""The `narxsearch` command. Each subcommand imports only what it needs."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from itertools import product
from pathlib import Path

from narxsearch.cli.fit import fit_arguments, fit_parser
from narxsearch.cli.flags import Parser, add_format_flags
from narxsearch.cli.overrides import with_override
from narxsearch.errors import NarxError
from narxsearch.version import __version__

HELP = """\
narxsearch: from logged inputs and outputs to a small simulation model.

Examples:
  narxsearch example                          write two logs of a simulated tank, and its equations
  narxsearch fit rig.csv --inputs valve --outputs level
  narxsearch fit rig.csv physics=tank.yaml    fit your own equations
  narxsearch inspect rig.csv                  its columns, time and suspect rows
  narxsearch                                  search on the paper's synthetic system
  narxsearch data=tanks timeout=60            a public benchmark, in a minute
  narxsearch experiment=paper_wh              one of the paper's experiments
  narxsearch -m seed=0,1,2 search=sdrr,tpe    a sweep
  narxsearch simulate model.json new.csv --out simulated.csv
  narxsearch tune model.json kind=pid         a controller; or pi, scheduled, network, mpc
  narxsearch check model.json new.csv         does the model still hold?
  narxsearch plan model.json --limits valve=0:1 level=0:5    the next test to run
  narxsearch export model.json --to c --out model.c      or fmu, onnx, matlab, casadi
  narxsearch rerun RUN_ID                     repeat a tracked search
  narxsearch ui                               compare runs in MLflow

Choices:
  data=        synthetic, file, wh_paper, wh, silverbox, tanks, ced, emps
  search=      sdrr, grid, tpe, random
  family=      esn, polynomial
  training=    least_squares, scenario, gauss_newton
  pipeline=    paper, refined
  tracking=    mlflow, none
  experiment=  paper_table1, paper_wh, paper_table2, paper_histograms, samplers, families

Keys: noise_bound, seed, timeout, n_jobs, output_dir, resume, certified, start_from

--force replaces what output_dir holds, but never a file that is read.
--cfg job lists every key, and --config-dir FOLDER adds configs of your own.
example, fit, inspect, simulate, tune, check, plan, export, rerun and ui each have a --help.
"""
_OPEN_KEYS = (
    *(f"known.{key}" for key in ("gains", "dead_times", "angles", "limits", "before")),
    *("family.", "search.sampler.", "search.metric."),
)
_MODULES = {
    "example": "example",
    "rerun": "rerun",
    "inspect": "inspection",
    "simulate": "simulate",
    "check": "check",
    "plan": "plan",
    "export": "subcommands",
    "ui": "subcommands",
}


def main() -> None:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _dispatch(sys.argv[1:])
    except BrokenPipeError:
        sys.exit(1)
    except (NarxError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _dispatch(arguments: list[str]) -> None:
    if arguments and arguments[0] in _MODULES:
        options = vars(_parser().parse_args(arguments))
        module = import_module(f"narxsearch.cli.{_MODULES[arguments[0]]}")
        getattr(module, options.pop("command"))(**options)
    elif arguments[:1] == ["tune"]:
        from narxsearch.cli.tune import tune_command

        tune_command(arguments[1:])
    elif "--help" in arguments or "-h" in arguments:
        print(fit_parser().format_help() if arguments[0] == "fit" else HELP, end="")
    elif "--version" in arguments:
        print(f"narxsearch {__version__}")
    else:
        _search(arguments)


def _search(arguments: list[str]) -> None:
    is_forced = "--force" in arguments
    arguments = [argument for argument in arguments if argument != "--force"]
    first = arguments[0] if arguments else "-"
    is_file = not first.startswith("-") and ("=" not in first or Path(first).exists())
    if is_file and not (first.startswith("~") and not os.path.exists(os.path.expanduser(first))):
        if first.isalpha() and first != "fit" and not Path(first).exists():
            raise NarxError(f"{first!r} is no command and no file; see narxsearch --help")
        files, overrides = fit_arguments(arguments[first == "fit" :])
        if overrides is None:
            from narxsearch.cli.inspection import suggest_command

            return suggest_command(files)
        arguments = overrides
    # Hydra asks for a plus before a key that the config lacks, as a signal's name is.
    arguments = [
        f"++{word.lstrip('+')}" if word.lstrip("+").startswith(_OPEN_KEYS) else word
        for word in arguments
    ]
    if is_forced:
        arguments = with_override(arguments, "force=true")
    with _processes_begun(arguments):
        from narxsearch.cli.launch import launch

        launch(arguments)


@contextmanager
def _processes_begun(arguments: list[str]) -> Iterator[None]:
    """Starts the processes that the arguments seem to need, before the config is composed."""
    from narxsearch.runtime.workers import head_start, worker_count

    keys = dict(argument.partition("=")[::2] for argument in arguments)
    is_one_job = not any(key.startswith("-") for key in keys)
    with ExitStack() as stack:
        if is_one_job and keys.get("tracking") != "none":
            task = "narxsearch.tracking.writer:import_mlflow"
            stack.enter_context(head_start("background", 1, task))
        with suppress(ValueError, NarxError):
            count = worker_count(int(keys.get("n_jobs", -1)))
            # With any of these, the search may do without local workers.
            is_unsure = keys.keys() & {"scheduler", "timeout", "start_from"}
            if is_one_job and count > 1 and not is_unsure:
                modules = "narxsearch.search.study", "narxsearch.refine.tournament.tasks"
                stack.enter_context(head_start("workers", count, *modules))
        yield


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="narxsearch")
    commands = parser.add_subparsers(dest="command")

    simulate = commands.add_parser(
        "simulate",
        description="Run a model on a file's inputs. If the file has the outputs too, they start "
        "the run, and its error is reported.",
    )
    simulate.add_argument("model", type=Path)
    simulate.add_argument("file", type=Path)
    simulate.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    simulate.add_argument("--steps", type=int, help="predict this many samples ahead instead")
    simulate.add_argument("--coverage", type=float, help="add a band, such as 0.9")
    simulate.add_argument("--from-rest", action="store_true", help="ignore measured outputs")

    check = commands.add_parser(
        "check",
        description="Say whether a model still holds on new logs, and what has changed. The exit "
        "code is 0 if it holds, and 1 if not.",
    )
    check.add_argument("model", type=Path)
    check.add_argument("files", type=Path, nargs="+", metavar="FILE")
    check.add_argument("--out", type=Path, metavar="HTML", help="also write a page that shows it")
    for command in (simulate, check):
        command.add_argument(
            "--untreated", action="store_true", help="keep bad values, split at gaps"
        )
    for command, name in product((simulate, check), ("inputs", "outputs")):
        command.add_argument(f"--{name}", nargs="+", metavar="COLUMN", help="by name or position")

    plan = commands.add_parser(
        "plan",
        description="Write the test to run on the plant. With a model, it is the test that most "
        "reduces what is uncertain. Without one, give --settling-time.",
    )
    plan.add_argument("model", type=Path, nargs="?")
    plan.add_argument(
        "--limits",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="for each input that can be set, and for any output",
    )
    plan.add_argument("--samples", type=int, help="the test's length; default: as long as needed")
    plan.add_argument("--settling-time", metavar="TIME", help="such as 90s, or a plain number")
    plan.add_argument("--sample-time", metavar="STEP", help="such as 2s; default: the model's")
    plan.add_argument("--kind", choices=("steps", "binary", "multisine"), default="steps")
    plan.add_argument(
        "--rates",
        nargs="+",
        action="extend",
        metavar="NAME=RATE",
        help="an input's largest change in one unit of time",
    )
    plan.add_argument(
        "--loop",
        nargs=4,
        metavar=("INPUT", "OUTPUT", "GAIN", "INTEGRAL_TIME"),
        help="a PI loop that must stay closed, whose set point is moved instead",
    )
    plan.add_argument("--seed", type=int, default=0)
    plan.add_argument("--out", type=Path, default=Path("plan.csv"), metavar="CSV")

    inspect = commands.add_parser(
        "inspect", description="Show a file's columns, time, gaps and suspect rows, without a fit."
    )
    inspect.add_argument("files", type=Path, nargs="+", metavar="FILE")
    for command in (simulate, check, inspect):
        add_format_flags(command)

    export = commands.add_parser(
        "export", description="Write a model or a controller for another tool."
    )
    export.add_argument("model", type=Path)
    export.add_argument("--to", choices=("c", "casadi", "fmu", "onnx", "matlab"), required=True)
    export.add_argument("--out", type=Path, required=True)
    export.add_argument("--precision", choices=("double", "float"), default="double")
    export.add_argument("--name", help="the prefix of C identifiers; default: the file's stem")
    export.add_argument(
        "--sample-time", metavar="STEP", help="such as 10ms, for a model whose log gave no unit"
    )
    export.add_argument(
        "--function",
        choices=("step", "update", "forecast"),
        default="step",
        help="for CasADi: the model's step, or one of its observer's",
    )

    example = commands.add_parser(
        "example",
        description="Write two logs of a simulated tank, and a file of its equations.",
    )
    example.add_argument("folder", type=Path, nargs="?", default=Path(), help="default: this one")

    for command in (simulate, check, plan, export, example):
        command.add_argument(
            "--force", action="store_true", help="replace a file that this command did not write"
        )

    rerun = commands.add_parser(
        "rerun",
        description="Repeat a tracked search on the same data. The exit code is 0 if the model is "
        "the same, and 1 if not.",
    )
    rerun.add_argument("run_id")
    rerun.add_argument("--uri", help="default: $MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    rerun.add_argument("--out", type=Path, help="default: a new folder in outputs")
    rerun.add_argument("--trust", action="store_true", help="run any code that its config names")

    ui = commands.add_parser("ui", description="Serve the MLflow UI on loopback.")
    ui.add_argument("--uri", help="default: $MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    ui.add_argument("--port", type=int, default=5000)
    return parser
