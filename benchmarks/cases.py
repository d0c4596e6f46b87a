"""The benchmark's 38 records."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Dataset, Recording, Signals
from narxsearch.data.treatments import EVERYTHING, NOTHING, Treat
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.errors import NarxError
from narxsearch.io.benchmarks import BENCHMARKS
from narxsearch.io.files import load_files
from narxsearch.io.reading.table import Key


class Case(NamedTuple):
    title: str
    read: Callable[[Treat], Dataset]

    def load(self) -> Dataset:
        """Treated as by default, except that test parts are scored as they were published."""
        return replace(self.read(EVERYTHING), tests=self.read(NOTHING).tests)


def _path(name: str) -> Path:
    path = Path(os.environ.get("NARXSEARCH_DATA", "."), name)
    if not path.exists():
        raise NarxError(
            f"put {name} in the folder that NARXSEARCH_DATA names; see docs/benchmarks.md"
        )
    return path


def _field_record(name: str, treat: Treat, folder: str = "field") -> Dataset:
    arrays = np.load(_path(f"{folder}/{name}.npz"))
    train, test = (
        Recording(arrays[f"u{part}"].astype(float), arrays[f"y{part}"].astype(float))
        for part in ("", "_test")
    )
    signals = Signals.unnamed(train.u.shape[1], train.y.shape[1])
    return prepare(signals, Parts([train], test=[test]), int(arrays["warmup"]), treat)


def _own_file(
    name: str, inputs: list[Key], outputs: list[Key], split: int, washout: int
) -> Callable[[Treat], Dataset]:
    def load(treat: Treat) -> Dataset:
        path = _path(name)
        return load_files(
            [str(path)], inputs, outputs, test=f"{split}:", washout=washout, treat=treat
        )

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
FIELD = {
    "aeropendulum": "aeropendulum",
    "ballbeam": "ball and beam",
    "battery_25c": "battery",
    "bouc_wen_benchmark": "Bouc–Wen",
    "cd_player_arm": "CD player arm",
    "debutanizer": "debutanizer",
    "dryer2": "industrial dryer",
    "evaporator": "evaporator",
    "f16": "F-16",
    "groundwater_karst": "groundwater",
    "heating_system": "heating system",
    "hoop_motor": "hoop motor",
    "hydraulic_actuator": "hydraulic actuator",
    "leaf_river": "Leaf River",
    "quadrotor_thrust": "quadrotor thrust",
    "radiator_room": "radiator room",
    "rf_power_amplifier": "RF power amplifier",
    "steering_mirror": "steering mirror",
    "tclab_long": "TCLab heater",
    "two_tanks_wigren": "two tanks",
}
CASES |= {name: Case(title, partial(_field_record, name)) for name, title in FIELD.items()}
# Records on which a treatment once misfired.
MISLED = {
    "mr_damper": "MR damper",
    "ph_neutralisation": "pH neutralisation",
    "armadillo_box": "test house",
}
CASES |= {n: Case(title, partial(_field_record, n, folder="misled")) for n, title in MISLED.items()}
MORE = {
    "battery_minus10c": "battery at −10 °C",
    "sulfur_recovery": "sulfur recovery",
    "heated_building": "heated building",
    "heater_block": "heater block",
    "herg_channel": "hERG channel",
    "unbalanced_disk": "unbalanced disk",
}
CASES |= {n: Case(title, partial(_field_record, n, folder="more")) for n, title in MORE.items()}
# No model that contracts can keep a position or a charge.
INTEGRATING = ("emps", "ballbeam", "battery_25c", "battery_minus10c")
# Short records of several kinds, for daily use.
QUICK = ("tanks", "dryer", "cd_player_arm", "heating_system", "hydraulic_actuator", "leaf_river")
# The records of at most a few thousand rows, on which a fit takes seconds.
SHORT = (
    *QUICK,
    *MISLED,
    *("ced", "furnace", "winding", "ballbeam", "debutanizer", "dryer2", "quadrotor_thrust"),
    *("radiator_room", "two_tanks_wigren", "heated_building"),
)
