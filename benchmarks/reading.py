"""Reading a clean CSV, as a multiple of the time that `pandas.read_csv` takes."""

import tempfile
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log

# Rows, columns, whether the clock holds dates, and how the file is saved.
CASES: dict[str, tuple[int, int, bool, dict[str, Any]]] = {
    "1,000,000 rows of 3": (1_000_000, 3, False, {}),
    "100,000 rows of 30": (100_000, 30, False, {}),
    "1,000,000 rows of 3, with dates": (1_000_000, 3, True, {}),
    "1,000,000 rows of 3, decimal commas": (1_000_000, 3, False, {"sep": ";", "decimal": ","}),
}


def main() -> None:
    print("| file | narxsearch, s | pandas, s | ratio |\n|---|---|---|---|")
    for title, (n_rows, n_columns, has_dates, dialect) in CASES.items():
        names = [f"x{index}" for index in range(n_columns - 1)]
        values = np.random.default_rng(0).normal(size=(n_rows, len(names))).round(5)
        dates = pd.date_range("2025-06-01", periods=n_rows, freq="s")
        table = pd.DataFrame(values, dates if has_dates else np.arange(n_rows) / 4, names)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            table.to_csv(path, index_label="time", **dialect)
            readers = (
                partial(read_log, path, names[:-1], names[-1:], FileFormat()),
                partial(pd.read_csv, path, **dialect),
            )
            own, plain = (min(timeit.repeat(read, number=1, repeat=3)) for read in readers)
        print(f"| {title} | {own:.2f} | {plain:.2f} | {own / plain:.1f} |")


if __name__ == "__main__":
    main()
