"""LabVIEW's .lvm: text in segments, each of which may have a header of its own."""

import re
from dataclasses import replace

from narxsearch.data.reading.sources import Source
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.data.reading.text import load_text, parse_text
from narxsearch.data.reading.units import stated_step
from narxsearch.errors import NarxError

_HEADER = re.compile(
    r"^(?:LabVIEW Measurement|Channels[\t,]).*?^\*\*\*End_of_Header\*\*\*[^\n]*"
    r"|^\*\*\*Start_Special\*\*\*.*?^\*\*\*End_Special\*\*\*[^\n]*",
    re.DOTALL | re.MULTILINE,
)


def read(source: Source, options: FileFormat) -> Table:
    text = load_text(source, options)
    separator = "," if re.search(r"^Separator.Comma", text, re.MULTILINE) else "\t"
    rows = [
        line.split(separator) for header in _HEADER.findall(text) for line in header.split("\n")
    ]
    steps = [row[1:] for row in rows if row[0] == "Delta_X"]
    units: list[str] = next((row for row in rows if row[0] == "Y_Unit_Label"), [])
    # Headers become empty lines, so that line numbers stay true.
    text = _HEADER.sub(lambda header: "\n" * header[0].count("\n"), text)
    table = parse_text(text, replace(options, separator=separator))
    if any(row[:2] == ["Decimal_Separator", ","] for row in rows):
        table.decimal = "comma"
    clock = None
    for column, unit in zip(table.columns, [*units, *[""] * len(table.columns)], strict=False):
        if column.name == "X_Value":
            column.stated_unit, clock = "s", column if column.head.cells.str.len().any() else None
        else:
            column.stated_unit, column.clock = unit, clock
    if clock is None:
        found = {stated_step([["Delta_X", step]]) for row in steps for step in row if step}
        if len(found) > 1:
            raise NarxError("its channels or segments differ in Delta_X; save it with X values")
        table.step = next(iter(found), None)
    # Segments follow on from each other, unless their times say otherwise.
    table.holes, table.notes = {}, [note for note in table.notes if "header" not in note]
    return table
