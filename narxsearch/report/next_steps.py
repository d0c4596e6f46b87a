"""The commands that a page or a warning offers, ready to be copied."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from narxsearch.data.quantities import figure
from narxsearch.model.model import Model
from narxsearch.shell import as_command


class NextStep(NamedTuple):
    """Something to do, and any command that does it."""

    purpose: str
    command: str = ""


def command(*words: str | Path) -> str:
    return as_command(["narxsearch", *map(str, words)])


def plan_command(model: Model, file: str | Path = "model.json", inputs: Sequence[str] = ()) -> str:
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
