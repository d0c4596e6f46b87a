"""`narxsearch simulate`: a stored model on a file's inputs."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.cli.arguments import file_format, with_flags
from narxsearch.cli.model_log import read_signals
from narxsearch.data.gaps import usable_rows
from narxsearch.data.record import Recording
from narxsearch.data.treatments import Treat
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.io.log import Log, describe_origin
from narxsearch.io.reading.sources import find_paths, naming
from narxsearch.io.selection import only_source, open_table
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.problem.metrics import fit_percent
from narxsearch.report.formats import to_csv


def simulate(
    model: Path,
    file: Path,
    out: Path | None,
    steps: int | None,
    coverage: float | None,
    from_rest: bool,
    untreated: bool,
    inputs: list[str] | None,
    outputs: list[str] | None,
    force: bool,
    **options: Any,
) -> None:
    guard = FileGuard("simulate", [model, *find_paths([file])], force)
    if out is not None:
        guard.check(out)
    loaded = load_model(model)
    treat = Treat.of(not untreated)
    try:
        layout = file_format(options)
        names = [*(inputs or loaded.signals.columns), *(outputs or loaded.signals.outputs)]
        table = open_table(only_source(file), names, layout)
        with naming(file):
            log = read_signals(table, loaded, inputs, outputs, layout)
            log = log.cleaned_as_logged(loaded.conventions, treat, trust_inputs=True)
    except NarxError as error:
        raise NarxError(with_flags(str(error))) from None
    u = log.recording.u
    y = log.recording.y
    if y.shape[1] == 0:
        y = np.full((len(u), len(loaded.signals.outputs)), np.nan)
        if steps is not None:
            raise NarxError(f"--steps needs the measured {list(loaded.signals.outputs)} in {file}")
        log = replace(log, recording=Recording(u, y))
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        columns, scored = _run(loaded, log, steps, coverage, from_rest)
    print(with_flags(describe_origin([(file.name, log)], treat).describe()), file=sys.stderr)
    for note in dict.fromkeys([*log.notes, *(str(warning.message) for warning in caught)]):
        print(f"warning: {with_flags(note)}", file=sys.stderr)
    errors = loaded.conventions.errors(
        np.transpose([columns[n] for n in loaded.signals.outputs]), y
    )
    for i, name in enumerate(loaded.signals.outputs):
        rows = scored & ~np.isnan(y[:, i])
        if rows.sum() > 1:
            size = np.sqrt(np.mean(errors[rows, i] ** 2))
            fit = fit_percent(size, y[rows, i].std())
            print(f"{name}: FIT {fit:.2f}%, RMSE {size:.4g}", file=sys.stderr)
    if log.time_column is not None and log.time_column not in columns:
        columns = {log.time_column: log.stamps.to_numpy(), **columns}
    text = to_csv(pd.DataFrame(columns))
    if out is None:
        sys.stdout.write(text)
    else:
        guard.write(out, text)


def _run(
    model: Model, log: Log, steps: int | None, coverage: float | None, from_rest: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns the output columns for a file, and which rows were not copied from it."""
    suffixes = [""] if coverage is None else ["", " low", " high"]
    shape = log.recording.y.shape
    results = np.full((len(suffixes), *shape), np.nan)
    scored = np.zeros(shape[0], dtype=bool)
    for sources, piece in log.runs(usable_rows(log.recording, through_gaps=True)):
        start = piece.y[: 0 if from_rest else model.washout]
        if steps is not None:
            runs = [model.predict(piece.u, piece.y, steps)]
            runs += (
                model.predict_band(piece.u, piece.y, steps, coverage)
                if coverage is not None
                else ()
            )
        else:
            runs = [model.simulate(piece.u, start)]
            runs += model.simulate_band(piece.u, start, coverage) if coverage is not None else ()
        rows, own = np.unique(sources, return_index=True)
        results[:, rows] = np.array(runs)[:, own]
        scored[rows] = own >= len(start) * (not np.isnan(start).all())
    names = enumerate(model.signals.outputs)
    return {name + s: results[j, :, i] for i, name in names for j, s in enumerate(suffixes)}, scored
