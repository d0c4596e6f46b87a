"""`narxsearch check`: whether a stored model still holds on new logs, and what has changed."""

import sys
import warnings
from pathlib import Path
from typing import Any

from narxsearch.cli.arguments import file_format, with_flags
from narxsearch.cli.model_log import read_signals
from narxsearch.data.record import Recording
from narxsearch.data.treatments import Treat
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.io.reading.sources import find_sources, naming
from narxsearch.io.selection import open_table
from narxsearch.model.check.check import check as check_model
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model


def check(
    model: Path,
    files: list[Path],
    inputs: list[str] | None,
    outputs: list[str] | None,
    untreated: bool,
    out: Path | None,
    force: bool,
    **options: Any,
) -> None:
    """Exits with 0 if the model holds, 1 if it does not, and 2 if the check cannot be made."""
    try:
        guard = FileGuard("check", [model, *(file for file in files if file.is_file())], force)
        guard.check(*filter(None, [out]))
        loaded = load_model(model)
        recordings = _read(loaded, files, inputs, outputs, Treat.of(not untreated), options)
        with warnings.catch_warnings(record=True) as caught:
            result = check_model(loaded, recordings)
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        print(result)
        if out is not None:
            from narxsearch.report.check import check_page

            guard.write(out, check_page(result, model, files, notes))
            print(f"Wrote {out}")
    except (NarxError, OSError) as error:
        print(f"error: {with_flags(str(error))}", file=sys.stderr)
        sys.exit(2)
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    sys.exit(int(not result.holds))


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
        recordings += log.pieces()
    return recordings
