"""The subcommands that use a finished model or store."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd

from narxsearch.data.files import Key, Log, log_from_table, naming
from narxsearch.data.preparation import describe_gaps
from narxsearch.data.reading.formats import read_table
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.data.record import Recording
from narxsearch.errors import NarxError
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.report.formats import to_csv
from narxsearch.tracking.settings import Tracking
from narxsearch.training.metrics import fit_percent, rmse


def simulate(
    model: Path,
    file: Path,
    out: Path | None,
    steps: int | None,
    coverage: float | None,
    from_rest: bool,
    inputs: list[str] | None,
    outputs: list[str] | None,
    **options: Any,
) -> None:
    _refuse_overwriting(out, model, file)
    if steps is not None and coverage is not None:
        raise NarxError("--coverage is a band around the free run, so it does not go with --steps")
    loaded = load_model(model)
    try:
        options.update({name: _key(options[name]) for name in {"sheet", "time"} & set(options)})
        file_format = FileFormat(**options)
        with naming(file):
            log = _read_signals(read_table(file, file_format), loaded, inputs, outputs, file_format)
    except NarxError as error:
        raise NarxError(
            re.sub(r"(set|or) data\.(\w+)=?", r"\1 --\2 ", str(error)).strip()
        ) from None
    u, y = log.recording.u, log.recording.y
    if y.shape[1] == 0 or np.isnan(y).all():
        y = np.full((len(u), len(loaded.signals.outputs)), np.nan)
        if steps is not None:
            raise NarxError(f"--steps needs the measured {list(loaded.signals.outputs)} in {file}")
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        columns, scored = _run(loaded, log, y, steps, coverage, from_rest)
    for note in dict.fromkeys([*log.notes, *(str(warning.message) for warning in caught)]):
        print(f"warning: {note}", file=sys.stderr)
    for i, name in enumerate(loaded.signals.outputs):
        rows = scored & ~np.isnan(y[:, i])
        if rows.sum() > 1:
            size = rmse(y[rows, i], columns[name][rows])
            fit = fit_percent(size, y[rows, i].std())
            print(f"{name}: FIT {fit:.2f}%, RMSE {size:.4g}", file=sys.stderr)
    text = to_csv(pd.DataFrame(columns))
    if out is None:
        sys.stdout.write(text)
    else:
        write_atomically(out, text)


def export(model: Path, to: str, out: Path, precision: str, name: str | None) -> None:
    from narxsearch.export.c_source import to_c
    from narxsearch.export.casadi_function import to_casadi

    _refuse_overwriting(out, model)
    if to == "c":
        print(
            "Wrote {} and {}".format(*to_c(load_model(model), out, precision=precision, name=name))
        )
        return
    function = to_casadi(load_model(model))
    out.parent.mkdir(parents=True, exist_ok=True)
    function.save(str(out))
    print(f"Wrote {out}; open it with casadi.Function.load")


def ui(uri: str | None, port: int) -> None:
    tracking = Tracking(uri=uri)
    if tracking.database is not None and not tracking.database.exists():
        raise NarxError(f"there are no runs in {tracking.database} yet; run a search first")
    from narxsearch.tracking.store import Store

    # Unfiltered, the run table's first page holds only the latest search's trials.
    query = urlencode({"searchFilter": "tags.kind='search'", "workflowType": "machine_learning"})
    page = f"experiments/{Store(tracking).experiment.experiment_id}/runs?{query}"
    print(f"Once the server has started, open http://127.0.0.1:{port}/#/{page}", flush=True)
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    server = [
        "server",
        "--backend-store-uri",
        tracking.store_uri,
        "--workers",
        "1",
        "--no-serve-artifacts",
    ]
    os.execv(
        sys.executable,
        [sys.executable, "-m", "mlflow", *server, "--host", "127.0.0.1", "--port", str(port)],
    )


def _key(text: str) -> Key | None:
    return int(text) if text.isdigit() else None if text == "null" else text


def _refuse_overwriting(out: Path | None, *sources: Path) -> None:
    if out is not None and any(out.resolve() == source.resolve() for source in sources):
        raise NarxError(f"--out {out} would overwrite a file that is being read")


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
    found: Sequence[str] = next((s for s in spellings if all(map(table.matching, s))), [])
    keys: list[Any] = [
        [_key(k) for k in given] if given else own
        for given, own in ((inputs, names.inputs), (outputs, found))
    ]
    try:
        log = log_from_table(table, keys[0], keys[1], options)
    except NarxError as error:
        hint = "; --inputs and --outputs choose columns" * str(error).startswith(
            "there is no column"
        )
        raise NarxError(f"{error}{hint}") from None
    if len(log.signals.inputs) != len(names.inputs) or len(log.signals.outputs) not in (
        0,
        len(names.outputs),
    ):
        raise NarxError(
            f"the model needs the inputs {list(names.inputs)} and the outputs {list(names.outputs)}"
        )
    only_inputs = Recording(log.recording.u, log.recording.y[:, :0])
    log.notes.extend(describe_gaps(only_inputs, type(names)(log.signals.inputs, ())))
    if (
        log.sample_time
        and model.sample_time
        and abs(log.sample_time / model.sample_time - 1) > 0.01
    ):
        log.notes.append(
            f"The file is sampled every {log.sample_time:g}, "
            f"but the model was fitted at {model.sample_time:g}."
        )
    return log


def _run(
    model: Model,
    log: Log,
    y: np.ndarray,
    steps: int | None,
    coverage: float | None,
    from_rest: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Columns with a row for each of the file's, and which rows were not copied from it."""
    u, unmeasured = log.recording.u, np.isnan(y).any(axis=1)
    suffixes = [""] if coverage is None else ["", " low", " high"]
    results, scored = np.full((len(suffixes), *y.shape), np.nan), np.zeros(len(u), dtype=bool)
    for rows in log.stretches(~np.isnan(u).any(axis=1) & ~(unmeasured & (steps is not None))):
        known = min(int(np.argmax([*unmeasured[rows][: model.washout], True])), len(u[rows]))
        start = y[rows][: 0 if from_rest else known]
        scored[rows][len(start) :] = True
        if steps is not None:
            results[0, rows] = model.predict(u[rows], y[rows], steps)
            continue
        results[0, rows] = model.simulate(u[rows], start)
        if coverage is not None:
            results[1:, rows] = model.simulate_band(u[rows], start, coverage)
    names = enumerate(model.signals.outputs)
    return {name + s: results[j, :, i] for i, name in names for j, s in enumerate(suffixes)}, scored
