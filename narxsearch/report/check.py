"""The page of a check."""

from collections.abc import Iterator
from pathlib import Path

from narxsearch.data.quantities import quantity, rounded
from narxsearch.model.check.errors import AHEAD
from narxsearch.model.check.result import Check
from narxsearch.report.figures import to_png
from narxsearch.report.next_steps import NextStep, plan_command, update_command
from narxsearch.report.templating import template
from narxsearch.words import abridged


def check_page(check: Check, model_file: Path, logs: list[Path], warnings: list[str]) -> str:
    return template("check.html.jinja").render(
        check=check,
        model_file=model_file.name,
        logs=abridged([log.name for log in logs]),
        n_logs=len(logs),
        warnings=[f"{text[:1].upper()}{text[1:].rstrip('.')}." for text in warnings],
        ahead=AHEAD,
        figure=to_png(check.plot()),
        rows=list(_rows(check)),
        next_steps=list(_next_steps(check, model_file, logs)),
    )


def _rows(check: Check) -> Iterator[list[str]]:
    model = check.model
    step = model.sampling.suited_to(10) if model.sampling else None
    for change in (change for change in check.estimates if change.kind != "sensor"):
        factor, unit = 1.0, "times the model's"
        if change.kind == "offset":
            unit = model.units.get(change.output, "")
        elif change.kind == "dead_time":
            factor, unit = (step.size, step.unit) if step and step.unit else (1, "samples")
        size, low, high = rounded(factor * change.size, factor * change.low, factor * change.high)
        signals = f"{change.input} → {change.output}" if change.input else change.output
        texts = change.kind.replace("_", " "), quantity(size, unit), f"{low} to {high}"
        yield [signals, *texts, "yes" if change.is_clear else "no"]


def _next_steps(check: Check, model_file: Path, logs: list[Path]) -> Iterator[NextStep]:
    model = check.model
    if "sensor" in set(check.changes.kind):
        yield NextStep("Have the sensor repaired, and check the model on a new log.")
    elif not check.holds:
        purpose = "If the change is here to stay, update the model."
        if check.began and check.changes.empty:
            purpose += f" Leave out the rows before {check.began}, where it began."
        yield NextStep(purpose, update_command(model, model_file, logs))
        yield NextStep("Then tune any controller again on the updated model.")
    else:
        yield NextStep("Keep the model, and check it again on a later log.")
    if untested := [name for name in check.untested if name in model.signals.columns]:
        purpose = "To test the inputs that this log hardly moves, plan a test of those you can set."
        yield NextStep(purpose, plan_command(model, model_file, untested))
