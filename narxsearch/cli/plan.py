"""`narxsearch plan`: writes the next test as a table and a picture, with what to expect of it."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from narxsearch.data.quantities import duration
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.model.model_file import load_model
from narxsearch.planning.plan import make_plan
from narxsearch.planning.views import interval_lines, plan_figure, plan_table
from narxsearch.report.formats import to_csv


def plan(
    model: Path | None,
    limits: list[str],
    samples: int | None,
    settling_time: str | None,
    sample_time: str | None,
    kind: str,
    rates: list[str] | None,
    loop: list[str] | None,
    seed: int,
    out: Path,
    force: bool,
) -> None:
    if out.suffix.lower() != ".csv":
        raise NarxError(f"--out must name a CSV file, such as plan.csv, not {str(out)!r}")
    picture, expected = out.with_suffix(".png"), out.with_name(f"{out.stem}_intervals.csv")
    guard = FileGuard("plan", [model] if model else [], force)
    guard.check(out, picture, *[expected] * bool(model))
    planned = make_plan(
        load_model(model) if model else None,
        {name: _ends(name, text) for name, text in map(_named, limits)},
        samples,
        settling_time,
        kind,
        {name: _number(f"the rate of {name!r}", text) for name, text in map(_named, rates or ())},
        loop and [*loop[:2], _number("the loop's gain", loop[2]), loop[3]],
        sample_time,
        seed,
    )
    files: dict[Path, Any] = {out: to_csv(plan_table(planned)), picture: plan_figure(planned)}
    if planned.intervals:
        files[expected] = to_csv(pd.DataFrame(planned.intervals))
    guard.write_all(out.parent, {path.name: content for path, content in files.items()})
    count = len(planned.inputs)
    time = f" ({duration(count, planned.step)})" if planned.step and planned.step.unit else ""
    print(f"The test moves {', '.join(map(repr, planned.moved))} for {count:,} samples{time}.")
    print("Let the plant come to rest at the first row before you begin.")
    for line in interval_lines(planned):
        print(line)
    print(f"Wrote {', '.join(map(str, files))}")
    for note in planned.notes:
        print(f"warning: {note}", file=sys.stderr)


def _named(word: str) -> tuple[str, str]:
    name, _, text = word.rpartition("=")
    if not name:
        raise NarxError(
            f"{word!r} needs a signal's name, as in valve=0:100 or, for a rate, valve=5"
        )
    return name, text


def _ends(name: str, text: str) -> list[float | None]:
    if text.count(":") != 1:
        raise NarxError(f"write the limits of {name!r} as LOW:HIGH, such as 0:100, not {text!r}")
    return [_number(f"a limit of {name!r}", end) if end else None for end in text.split(":")]


def _number(role: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise NarxError(f"{role} must be a number, such as 2.5, not {text!r}") from None
