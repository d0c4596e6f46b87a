"""What the command shows: a progress bar, warnings and a summary."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table

from narxsearch.data.quantities import quantity
from narxsearch.problem.metrics import Scores
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.records import Listener
from narxsearch.report.formats import estimate, number
from narxsearch.search.records import Trial
from narxsearch.shell import as_command
from narxsearch.tracking.passwords import public
from narxsearch.tracking.settings import Tracking

_SECONDS_BETWEEN_UPDATES = 0.2


def console(*, stderr: bool = False) -> Console:
    # Users' names and paths are text, never Rich's markup.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


class ProgressBar(Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("starting", total=1, best="")
        self._n_trials = 0
        self._updated = 0.0
        self._best = ""

    def on_start(self, data: TrainingData) -> None:
        self._progress.start()

    def on_trial(self, trial: Trial) -> None:
        self._n_trials += 1

    def on_progress(self, activity: str, done: float, best: Scores) -> None:
        count = f"{self._n_trials:,} classes; " * (self._n_trials > 1)
        self._best = f"{count}best FIT {best.fit:.2f}%, RMSE {best.rmse:.4g}"
        if time.time() - self._updated > _SECONDS_BETWEEN_UPDATES:
            self.show(activity, min(done, 0.99))

    def warn(self, message: str) -> None:
        self._progress.console.print(f"warning: {message}", style="yellow")

    def show(self, activity: str, done: float = 0.99) -> None:
        self._updated = time.time()
        self._progress.update(self._task, description=activity, completed=done, best=self._best)


class _Warnings(logging.Handler):
    def __init__(self, bar: ProgressBar) -> None:
        super().__init__()
        self._bar = bar

    def emit(self, record: logging.LogRecord) -> None:
        self._bar.warn(record.getMessage())


@contextmanager
def progress_bar(visible: bool) -> Iterator[ProgressBar]:
    output = console(stderr=True)
    logger = logging.getLogger("narxsearch")
    columns = (
        TextColumn("{task.description}"),
        BarColumn(20),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    progress = Progress(
        *columns,
        TextColumn("{task.fields[best]}"),
        console=output,
        refresh_per_second=4,
        disable=not visible,
    )
    bar = ProgressBar(progress)
    handler = _Warnings(bar)
    logger.addHandler(handler)
    try:
        yield bar
    finally:
        if progress.live.is_started:
            progress.stop()
        logger.removeHandler(handler)


def print_summary(description: str, summary: dict[str, Any], unit: str, told: list[str]) -> None:
    """Prints a search's result, without the warnings that were `told` before the search."""
    output = console()
    output.print(f"\nSelected: {description}", style="bold")
    if summary.get("parameters"):
        output.print(_parameter_table(summary["parameters"]))
    table = Table("", box=box.SIMPLE_HEAD)
    own = ["metric"] * ("metric" in summary["metrics"]["train"])
    for heading in ("FIT %", f"RMSE {unit}", "set distance", *own, "linear ARX FIT %"):
        table.add_column(heading, justify="right")
    for part, metrics in sorted(
        summary["metrics"].items(), key=lambda item: item[0] not in ("train", "validation")
    ):
        if metrics:
            figures = (
                number(metrics["fit"], ".2f"),
                number(metrics["rmse"]),
                *(number(metrics[name]) for name in ("set_distance", *own)),
            )
            table.add_row(part, *figures, number(metrics["arx_fit"], ".2f"))
    output.print(table)
    if meaning := summary.get("set_distance_is"):
        output.print(f"The set distance is {meaning}.")
    if horizon := summary.get("horizon"):
        output.print(f"These figures are for predictions {horizon} samples ahead.")
    if summary["last_fit_saw_validation"]:
        held_out = number(summary["held_out_rmse"])
        output.print(
            f"The last fit used the validation data too. The held-out RMSE before it was "
            f"{quantity(held_out, unit)}."
        )
    if "n_fits" in summary:
        if summary["black_box"]:
            ours, other = (
                quantity(number(summary["black_box"][name]), unit)
                for name in ("equations_rmse", "rmse")
            )
            output.print(
                f"The held-out RMSE is {ours} for the equations, and {other} for a black box."
            )
        output.print(
            f"The equations were fitted {summary['n_fits']} times in {summary['seconds']:.0f} s."
        )
    else:
        refined = f" and {count:,} candidates" if (count := summary.get("n_candidates")) else ""
        output.print(
            f"The search tried {summary['n_trials']:,} classes ({summary['n_diverged']:,} diverged)"
            f"{refined} in {summary['seconds']:.0f} s."
        )
    for warning in summary["warnings"]:
        if warning not in told:
            output.print(f"warning: {warning}", style="yellow")


def _parameter_table(rows: list[dict[str, Any]]) -> Table:
    table = Table("parameter", "value", "90% interval", "unit", "determined", box=box.SIMPLE_HEAD)
    for row in rows:
        # In a summary that was read from its file, an infinite end is None.
        ends = (math.inf if row[end] is None else row[end] for end in ("low", "high"))
        texts = estimate(row["value"], *ends)
        table.add_row(row["name"], *texts, row["unit"], "yes" if row["determined"] else "no")
    return table


def print_table(table: Any, columns: Sequence[str]) -> None:
    """Prints those of the `columns` that a DataFrame has."""
    names = [name for name in columns if name in table]
    shown = Table(*(Column(name, overflow="fold") for name in names), box=box.SIMPLE_HEAD)
    for row in table[names].itertuples(index=False):
        shown.add_row(*(number(cell) if isinstance(cell, float) else str(cell) for cell in row))
    console().print(shown)


def print_places(folder: Path, names: list[str], tracking: Tracking, run_id: str | None) -> None:
    output = console()
    output.print(f"Files in {folder}: {', '.join(names)}")
    if run_id is not None:
        output.print(f"MLflow run {run_id}; compare runs with: {_ui_command(tracking)}")


def print_link(tracking: Tracking, page: str) -> None:
    """Says how to open a `page` of the MLflow UI."""
    server = "http://127.0.0.1:5000" if tracking.is_sql else public(tracking.store_uri).rstrip("/")
    start = f"run {_ui_command(tracking)}, and " * tracking.is_sql
    console().print(f"To compare the jobs in MLflow, {start}open {server}/{page}", soft_wrap=True)


def _ui_command(tracking: Tracking) -> str:
    if not tracking.is_sql:
        return "your MLflow server"
    options = [] if tracking.uri is None else ["--uri", public(tracking.uri)]
    return as_command(["narxsearch", "ui", *options])
