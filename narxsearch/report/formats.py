"""Numbers and tables as text."""

import math
import re
from typing import Any

import pandas as pd

from narxsearch.data.quantities import rounded

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def number(value: Any, form: str = ".4g") -> str:
    if isinstance(value, list):
        return ", ".join(number(item, form) for item in value)
    if value is None or math.isnan(value):
        return "n/a"
    return format(value, form) if math.isfinite(value) else "-∞" if value < 0 else "∞"


def estimate(value: float, low: float, high: float) -> tuple[str, str]:
    """Returns a value and its interval as texts, with the digits that the interval supports."""
    text, least, most = rounded(value, low, high)
    return text, f"{least} to {most}" if math.isfinite(low) and math.isfinite(high) else "unknown"


def to_csv(table: pd.DataFrame) -> str:
    """Writes a table as CSV. Text that a spreadsheet would run gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    table = table.copy()
    for name in table.columns[[dtype.kind not in "biuf" for dtype in table.dtypes]]:
        table[name] = table[name].map(as_text)
    return table.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def from_csv(path: Any, **options: Any) -> pd.DataFrame:
    """Reads a CSV table to the last bit, which is pandas' own default only since 3.1."""
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    return pd.read_csv(path, **options)


def escaped(text: str) -> str:
    """Puts a text on one line, and escapes all that Markdown would act on."""
    # An underscore within a word is plain already.
    return re.sub(r"([\\|<>`*\[\]]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def to_markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        text = f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e3 else value
        text = f"{text:.0f}" if isinstance(text, float) and abs(text) < 1e9 else str(text)
        return escaped(text)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)


def table_files(name: str, table: pd.DataFrame) -> dict[str, str | bytes]:
    return {f"{name}.csv": to_csv(table), f"{name}.md": to_markdown(table)}
