"""`narxsearch check`: whether a stored model still holds on new logs, and what has changed."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.cli.arguments import file_format, with_flags
from narxsearch.cli.model_log import read_signals
from narxsearch.data.gaps import mean_of, rms_of, split_at_gaps, spread_of
from narxsearch.data.record import Array, Recording
from narxsearch.data.treatments import Treat
from narxsearch.errors import NarxError
from narxsearch.io.reading.sources import find_sources, naming
from narxsearch.io.selection import open_table
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.refine.update.changes import changes_in
from narxsearch.thresholds import FEWEST_ROWS

# Errors may be this many times those that the band allows for, since a disturbance is luck.
_TOLERATED = 2.0
# So many samples ahead, for a model that has no free run to be judged by.
_AHEAD = 10
# A log that can show no change of a gain this large does not test it.
_TELLING = 0.5


def check(
    model: Path,
    files: list[Path],
    inputs: list[str] | None,
    outputs: list[str] | None,
    untreated: bool,
    **options: Any,
) -> None:
    """Exits with 0 if the model holds, 1 if it does not, and 2 if the check cannot be made."""
    try:
        loaded = load_model(model)
        recordings = _read(loaded, files, inputs, outputs, Treat.of(not untreated), options)
        loaded = loaded.continuous
    except (NarxError, OSError) as error:
        print(f"error: {with_flags(str(error))}", file=sys.stderr)
        sys.exit(2)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        changes = changes_in(loaded, recordings)
        faults = [str(change) for change in changes if change.is_clear]
        faults += _excess_errors(loaded, recordings)
    print("The model no longer holds." if faults else "The model holds.")
    gains = [change for change in changes if change.kind == "gain" and 3 * change.error < _TELLING]
    lines = faults + [str(change) for change in gains if not change.is_clear]
    tested = {change.input for change in gains} | {c.input for c in changes if c.is_clear}
    lines += [
        f"This log does not test the effect of {name!r}."
        for name in loaded.signals.inputs
        if name not in tested
    ]
    for line in lines:
        print(f"  {line}")
    for note in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {note}", file=sys.stderr)
    sys.exit(int(bool(faults)))


def _read(
    model: Model,
    files: list[Path],
    inputs: list[str] | None,
    outputs: list[str] | None,
    treat: Treat,
    options: dict[str, Any],
) -> list[Recording]:
    layout = file_format(options)
    recordings = []
    names = [*(inputs or model.signals.columns), *(outputs or model.signals.outputs)]
    for source in find_sources(files):
        table = open_table(source, names, layout)
        with naming(source.name):
            log = read_signals(table, model, inputs, outputs, layout)
            if not log.signals.outputs:
                raise NarxError(f"a check needs the measured {list(model.signals.outputs)}")
            log = log.continuous(model.conventions).cleaned(treat)
        for note in log.notes:
            print(f"warning: {source.short_name}: {with_flags(note)}", file=sys.stderr)
        recordings += split_at_gaps(log.pieces(), treat.gaps)
    least = model.washout + FEWEST_ROWS
    if not (recordings := [recording for recording in recordings if len(recording) >= least]):
        raise NarxError(f"too few samples: a check needs {least} rows without a break")
    return recordings


def _excess_errors(model: Model, recordings: list[Recording]) -> Iterator[str]:
    """Yields a message for each output whose errors are well beyond the model's usual ones."""
    parts = [_errors(model, recording) for recording in recordings]
    errors, expected = (np.vstack(each) for each in zip(*parts, strict=True))
    ratios = rms_of(errors / expected)
    offsets = mean_of(errors)
    for index, name in enumerate(model.signals.outputs):
        if not np.isfinite(ratios[index]):
            yield f"The run of {name!r} diverges."
        elif ratios[index] > _TOLERATED:
            shift = f" It lies {offsets[index]:+.3g} from the model's, on average."
            is_shifted = abs(offsets[index]) > spread_of(errors)[index]
            yield (
                f"The errors of {name!r} are {ratios[index]:.2g} times those expected."
                + shift * bool(is_shifted)
            )


def _errors(model: Model, recording: Recording) -> tuple[Array, Array]:
    """Returns the errors after the washout, and their expected standard deviation."""
    u = recording.u
    y = recording.y
    washout = model.washout
    if model.band is not None:
        low, high = model.simulate_band(u, y[:washout], COVERAGE)
    elif model.gains is not None and model.gains.bands is not None:
        low, high = model.predict_band(u, y, _AHEAD, COVERAGE)
    else:
        run = model.simulate(u, y[:washout])
        low = run - model.error_bound
        high = run + model.error_bound
    middle = np.nan_to_num((low + high) / 2, nan=np.inf, posinf=np.inf, neginf=np.inf)
    least = 1e-6 * model.scaling.output_scale
    expected = np.fmax(np.nan_to_num((high - low) / 2, posinf=0) / normal_quantile(COVERAGE), least)
    return (y - middle)[washout:], expected[washout:]
