"""The nine benchmark cases."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from narxsearch.data.benchmarks import BENCHMARKS
from narxsearch.data.files import Key, load_files
from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError


class Case(NamedTuple):
    title: str
    load: Callable[[], Dataset]


def _own_file(
    name: str, inputs: list[Key], outputs: list[Key], split: int, washout: int
) -> Callable[[], Dataset]:
    def load() -> Dataset:
        path = Path(os.environ.get("NARXSEARCH_DATA", "."), name)
        if not path.exists():
            raise NarxError(
                f"put {name} in the folder that NARXSEARCH_DATA names; see docs/benchmarks.md"
            )
        return load_files([str(path)], inputs, outputs, test=f"{split}:", washout=washout)

    return load


CASES = {
    "wh_paper": Case("Wiener–Hammerstein, 4,000 samples", BENCHMARKS["wh_paper"]),
    "wh": Case("Wiener–Hammerstein", BENCHMARKS["wh"]),
    "silverbox": Case("Silverbox, multisine", BENCHMARKS["silverbox"]),
    "tanks": Case("cascaded tanks", BENCHMARKS["tanks"]),
    "ced": Case("coupled drives, first recording", BENCHMARKS["ced"]),
    "emps": Case("EMPS", BENCHMARKS["emps"]),
    "dryer": Case("hair dryer", _own_file("dryer.dat", [0], [1], 600, 50)),
    "furnace": Case(
        "gas furnace", _own_file("gas-furnace.csv", ["InputGasRate"], ["CO2"], 200, 20)
    ),
    "winding": Case("winding process", _own_file("winding.dat", [0, 1, 2, 3, 4], [5, 6], 1500, 50)),
}

# The least error, in percent, that a peer reached in a separate tuning of 40 s on one core with
# other settings. It stands in wherever it beats every peer as tuned here.
OTHER_TUNING = {
    "wh_paper": ("ReservoirPy", 5.43),
    "wh": ("ReservoirPy", 5.3),
    "silverbox": ("fastcan", 0.505),
    "tanks": ("ReservoirPy", 18.4),
    "ced": ("fastcan", 46.3),
    "emps": ("fastcan", 6.53),
    "dryer": ("fastcan", 8.75),
    "furnace": ("ARX", 67.3),
    "winding": ("ARX", 30.0),
}
