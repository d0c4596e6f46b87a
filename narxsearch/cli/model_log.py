"""Reading a file for a stored model: its columns, in its units and at its step."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from narxsearch.cli.arguments import as_key
from narxsearch.data.units import require_same_step
from narxsearch.errors import NarxError
from narxsearch.io.log import Log
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.io.reading.units import split_unit, units_in_names
from narxsearch.io.selection import log_from_table
from narxsearch.model.model import Model


def read_signals(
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
    return log.in_units(
        {asked: units[own] for asked, own in pairs if own in units},
        {asked: model.means[own] for asked, own in pairs},
    )


def _in_any_unit(table: Table, name: str) -> str:
    """Returns the name to ask the table for, since `valve [bar]` may be there as `valve [MPa]`."""
    stem = split_unit(name)[0]
    if table.matching(name) or not units_in_names([name]):
        return name
    return stem if len(table.matching(stem)) == 1 else name
