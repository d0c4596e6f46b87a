"""The commands that a page or a warning offers, ready to be copied."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from narxsearch.control.controller import Controller
from narxsearch.data.quantities import figure
from narxsearch.model.model import Model
from narxsearch.report.assessment import Assessment
from narxsearch.shell import as_command


class NextStep(NamedTuple):
    """Something to do, and any command that does it."""

    purpose: str
    command: str = ""


def command(*words: str | Path) -> str:
    return as_command(["narxsearch", *map(str, words)])


def plan_command(model: Model, file: str | Path, inputs: Sequence[str] = ()) -> str:
    """Returns the command for a test of some `inputs`, or of all, over the range that they had."""
    limits = [
        f"{name}={figure(low, 4)}:{figure(high, 4)}"
        for name, (low, high) in model.ranges.items()
        if name in (inputs or model.signals.inputs) and name in model.signals.columns
    ]
    if model.conventions.inputs or model.conventions.n_memory:
        settling = model.responses.settling_samples() * (model.sample_time or 1)
        step = ["--sample-time", f"{model.sample_time:g}"] if model.sample_time else []
        return command("plan", "--limits", *limits, "--settling-time", figure(settling, 2), *step)
    return command("plan", file, "--limits", *limits)


def update_command(model: Model, file: str | Path, logs: Sequence[str | Path]) -> str:
    signals = "--inputs", *model.signals.columns, "--outputs", *model.signals.outputs
    return command("fit", *logs, *signals, f"start_from={file}")


def relative(folder: Path) -> Path:
    """Returns a folder as seen from the current one, if it lies within that."""
    path, here = folder.resolve(), Path.cwd().resolve()
    return path.relative_to(here) if path.is_relative_to(here) else folder


def after_fit(assessment: Assessment, verdict: str) -> Iterator[NextStep]:
    """Yields what to do with a fitted model, with the most useful step first."""
    if not assessment.result.has_system:
        return
    model, file = assessment.model, assessment.model_file
    responses = assessment.responses
    unsure = [] if responses is None else list(responses[~responses.determined].input.unique())
    can_plan = bool(model.ranges) and any(n in model.signals.inputs for n in model.signals.columns)
    is_poor = verdict == "bad" or bool(set(unsure) & set(model.signals.columns))
    purpose = (
        "Leave out any input that you cannot set, and add an output's limits as NAME=LOW:HIGH."
    )
    if can_plan and is_poor:
        yield NextStep(
            f"Run a better test, and fit again. {purpose}", plan_command(model, file, unsure)
        )
    if verdict == "bad":
        return
    run = command("simulate", file, "new.csv", "--out", "simulated.csv")
    yield NextStep("Simulate the plant on other inputs.", run)
    if model.signals.inputs and not (responses is not None and not responses.determined.any()):
        yield NextStep("Tune a controller on the model.", command("tune", file))
    check = command("check", file, "new.csv", "--out", "check.html")
    yield NextStep("From time to time, check that the plant has not changed.", check)
    if can_plan and not is_poor:
        yield NextStep(
            f"To narrow the intervals, plan another test. {purpose}", plan_command(model, file)
        )
    export = command("export", file, "--to", "c", "--out", "model.c")
    purpose = "Take the model to another tool. The other formats are fmu, matlab, casadi and onnx."
    yield NextStep(purpose, export)


def after_tuning(controller: Controller, folder: Path) -> list[NextStep]:
    file = folder / "controller.json"
    steps = [NextStep("Try the controller on the plant with small steps, near the middle level.")]
    if controller.kind == "mpc":
        return [NextStep(f"Run it from Python, with load_controller({str(file)!r})."), *steps]
    export = command("export", file, "--to", "c", "--out", "loop.c")
    way = (
        "Export the controller"
        if controller.kind == "network"
        else "Enter the gains, or export them"
    )
    return [NextStep(f"{way} as C or as an FMU.", export), *steps]
