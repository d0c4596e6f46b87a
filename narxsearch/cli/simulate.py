"""`narxsearch simulate`: a stored model on a file's inputs."""

import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.cli.arguments import as_key, file_format, with_flags
from narxsearch.data.gaps import usable_rows
from narxsearch.data.log import Log, describe_origin
from narxsearch.data.reading.sources import find_paths, naming
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.data.reading.units import split_unit, units_in_names
from narxsearch.data.record import Recording
from narxsearch.data.selection import log_from_table, only_source, open_table
from narxsearch.data.treatments import Treat
from narxsearch.data.units import require_same_step
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.report.formats import to_csv
from narxsearch.training.metrics import fit_percent, rmse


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
    loaded, treat = load_model(model), Treat.of(not untreated)
    try:
        layout = file_format(options)
        names = [*(inputs or loaded.signals.columns), *(outputs or loaded.signals.outputs)]
        table = open_table(only_source(file), names, layout)
        with naming(file):
            log = _read_signals(table, loaded, inputs, outputs, layout)
            log = log.cleaned(treat, trust_inputs=True)
    except NarxError as error:
        raise NarxError(with_flags(str(error))) from None
    u, y = log.recording.u, log.recording.y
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
    for i, name in enumerate(loaded.signals.outputs):
        rows = scored & ~np.isnan(y[:, i])
        if rows.sum() > 1:
            size = rmse(y[rows, i], columns[name][rows])
            fit = fit_percent(size, y[rows, i].std())
            print(f"{name}: FIT {fit:.2f}%, RMSE {size:.4g}", file=sys.stderr)
    if log.time_column is not None and log.time_column not in columns:
        columns = {log.time_column: log.stamps.to_numpy(), **columns}
    text = to_csv(pd.DataFrame(columns))
    if out is None:
        sys.stdout.write(text)
    else:
        guard.write(out, text)


def _read_signals(
    table: Table,
    model: Model,
    inputs: list[str] | None,
    outputs: list[str] | None,
    options: FileFormat,
) -> Log:
    names = model.signals
    # A model fitted on plain arrays calls its outputs z, where a file would say y.
    spellings = names.outputs, [re.sub(r"^z(?=\d*$)", "y", name) for name in names.outputs]
    spelled = ([_in_any_unit(table, name) for name in spelling] for spelling in spellings)
    found: Sequence[str] = next((s for s in spelled if all(map(table.matching, s))), [])
    own_inputs = [_in_any_unit(table, name) for name in names.columns]
    keys: list[Any] = [
        [as_key(k) for k in given] if given else own
        for given, own in ((inputs, own_inputs), (outputs, found))
    ]
    try:
        chosen = [name for name, _ in table.select_all(keys[0])]
        renamed = dict(zip(names.columns, chosen, strict=False))
        modes = tuple((renamed.get(name, name), labels) for name, labels in names.modes)
        log = log_from_table(table, keys[0], keys[1], options, modes)
    except NarxError as error:
        hint = "; --inputs and --outputs choose columns" * ("there is no column" in str(error))
        raise NarxError(f"{error}{hint}") from None
    n_outputs = len(log.signals.outputs)
    if len(log.signals.inputs) != len(names.inputs) or n_outputs not in (0, len(names.outputs)):
        raise NarxError(
            f"the model needs the inputs {list(names.columns)} and "
            f"the outputs {list(names.outputs)}"
        )
    if np.isnan(log.recording.y).all(axis=0).any():
        log = log_from_table(table, keys[0], [], options, modes)
    require_same_step(log.step, model.sampling)
    # An earlier release's model has units only in its names.
    units = units_in_names(names.names) | dict(model.units)
    pairs = [*zip(log.signals.inputs, names.inputs, strict=True)]
    pairs += zip(log.signals.outputs, names.outputs, strict=False)
    return log.in_units({asked: units[own] for asked, own in pairs if own in units})


def _in_any_unit(table: Table, name: str) -> str:
    """What to ask the table for: `valve [bar]` may be there as `valve [MPa]`."""
    stem = split_unit(name)[0]
    if table.matching(name) or not units_in_names([name]):
        return name
    return stem if len(table.matching(stem)) == 1 else name


def _run(
    model: Model, log: Log, steps: int | None, coverage: float | None, from_rest: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Columns with a row for each of the file's, and which rows were not copied from it."""
    suffixes, shape = [""] if coverage is None else ["", " low", " high"], log.recording.y.shape
    results, scored = np.full((len(suffixes), *shape), np.nan), np.zeros(shape[0], dtype=bool)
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
