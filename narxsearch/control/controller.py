"""A tuned controller, as a user holds it."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.control import file_format
from narxsearch.control.loops import Loops
from narxsearch.control.mpc import Predictive
from narxsearch.data.record import Array
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.files import write_atomically
from narxsearch.model.model_file import load_file
from narxsearch.pickling import made_by, public

_GAIN_COLUMNS = (
    *("input", "output", "level", "gain", "integral_time", "derivative_time"),
    *("series_gain", "series_integral_time", "series_derivative_time", "kp", "ki", "kd", "action"),
)


@public
@dataclass(kw_only=True, eq=False, repr=False)
class Controller:
    """A controller that `tune` has designed. Call `start` once, and `step` at every sample.

    With several loops, each argument has a value for each of them, or is a dict by name.

    Attributes:
        kind: "pi", "pid", "scheduled", "network" or "mpc".
        inputs: The names of the inputs that it sets.
        outputs: Those of the outputs that it holds.
        disturbances: Those of the measured inputs that it feeds forward.
        sample_time: The time between steps, or None. Every time is in its unit, or else in samples.
        gains: A DataFrame with a row for each loop and `level` of its input. It has `gain`,
            `integral_time` and `derivative_time` in the ISA standard form, the same in the series
            form, `kp`, `ki` and `kd` of the parallel form, and the direction of `action`. A network
            has those of the schedule that it grew from, and MPC has none.
        feedforward: A DataFrame of the `gain`, `lead`, `lag` and `delay` for each disturbance.
        notes: What you should know of the design, each a `Note`.

    Examples:
        >>> controller = tune(model, limits=(0, 1))
        >>> gain = controller.gains.gain[0]
    """

    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    law: Loops | Predictive
    sample_time: float | None
    time_unit: str | None
    units: Mapping[str, str]
    max_sensitivity: float
    model_digest: str
    margin_rows: Sequence[Mapping[str, Any]]
    notes: Sequence[str] = ()
    _state: Array | None = field(default=None, init=False)

    def start(self, u: Any, y: Any, disturbances: Any = None) -> None:
        """Takes over without a bump from a plant that is at rest.

        Args:
            u: The input at which it rests.
            y: The output there.
            disturbances: The value of each input that is fed forward.

        Examples:
            >>> controller.start(0.5, 0.8)
        """
        values = self._read(u, self.inputs, "u"), self._read(y, self.outputs, "y")
        measured = self._read(disturbances, self.disturbances, "disturbances")
        if not np.isfinite(np.r_[*values, measured]).all():
            raise NarxError("a controller can only start from values that were measured")
        self._state = self.law.rest(*values, measured)

    def step(self, set_point: Any, measured: Any, disturbances: Any = None) -> Any:
        """Gives the input to apply now. It holds the last one while a measurement is NaN.

        Args:
            set_point: The wanted output.
            measured: The output that has just been measured.
            disturbances: The value of each input that is fed forward.

        Returns:
            The input: a float, or for several an array in the order of `inputs`.

        Examples:
            >>> valve = controller.step(1.0, 0.8)
        """
        if self._state is None:
            raise NarxError(
                "call start(u, y) first, so that the controller takes over without a bump"
            )
        self._state = self.law.step(
            self._state,
            self._read(set_point, self.outputs, "set_point"),
            self._read(measured, self.outputs, "measured"),
            self._read(disturbances, self.disturbances, "disturbances"),
        )
        inputs = self._state[-len(self.inputs) :].copy()
        return inputs if len(inputs) > 1 else float(inputs[0])

    def margins(self) -> Any:
        """The stability margins on the model, at five levels of each input.

        Returns:
            A DataFrame of `peak_sensitivity`, `gain_margin` and `phase_margin` in degrees, each
            with the ends of its 90% interval, such as `gain_margin_low`. It also has the
            `delay_margin`, and the `crossover` in radians for each unit of time.

        Examples:
            >>> worst = controller.margins().peak_sensitivity.max()
        """
        import pandas as pd

        return pd.DataFrame(list(self.margin_rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the controller for `load_controller`.

        Args:
            path: The file, which is replaced whole or not at all.

        Examples:
            >>> controller.save("controller.json")
        """
        write_atomically(path, self.to_json())

    def to_json(self) -> str:
        return file_format.encode(self)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Controller":
        return cls(**file_format.decode(text))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the controller as its file, and its present state."""
        return *made_by(Controller, "from_json", self.to_json()), {"_state": self._state}

    def __repr__(self) -> str:
        return f"Controller({self.kind}: {', '.join(self.outputs)} by {', '.join(self.inputs)})"

    @property
    def sampling(self) -> SampleTime | None:
        return SampleTime(self.sample_time, self.time_unit) if self.sample_time else None

    @property
    def gains(self) -> Any:
        import pandas as pd

        step = self.sample_time or 1.0
        rows = []
        for *pair, loop in self._named_loops():
            for level, (gain, integral, derivative) in zip(loop.levels, loop.gains, strict=True):
                standard = gain, integral * step, derivative * step
                parallel = gain, gain / standard[1], gain * standard[2]
                action = "reverse" if gain > 0 else "direct"
                rows.append((*pair, level, *standard, *series_form(*standard), *parallel, action))
        return pd.DataFrame(rows, columns=_GAIN_COLUMNS)

    @property
    def feedforward(self) -> Any:
        import pandas as pd

        step = self.sample_time or 1.0
        rows = [
            (source, name, own.gain, own.lead * step, own.lag * step, own.delay * step)
            for source, _, loop in self._named_loops()
            for name, own in zip(self.disturbances, loop.feedforward, strict=True)
        ]
        return pd.DataFrame(rows, columns=["input", "disturbance", "gain", "lead", "lag", "delay"])

    def _named_loops(self) -> list[Any]:
        if isinstance(self.law, Predictive):
            return []
        return list(zip(self.inputs, self.outputs, self.law.loops, strict=True))

    def _read(self, values: Any, names: Sequence[str], role: str) -> Array:
        try:
            if hasattr(values, "keys") and set(names) <= set(values.keys()):
                values = [values[name] for name in names]
            return np.array([] if values is None and not names else values, float).reshape(
                len(names)
            )
        except (TypeError, ValueError):
            raise NarxError(f"{role} needs a number for each of {list(names)}") from None


def series_form(gain: float, integral_time: float, derivative_time: float) -> tuple[float, ...]:
    """Converts standard gains to the series form. It has none if their zeros are complex."""
    square = 1 - 4 * derivative_time / integral_time
    factor = (1 + math.sqrt(square)) / 2 if square >= 0 else math.nan
    return gain * factor, integral_time * factor, derivative_time / factor


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Reads a controller. It runs nothing that the file names.

    Args:
        path: A file that `Controller.save` or `narxsearch tune` wrote.

    Returns:
        The `Controller`, which has not started.

    Examples:
        >>> same = load_controller("controller.json")
    """
    return load_file(path, "controller", Controller.from_json)


def is_controller_file(path: Path) -> bool:
    """Whether a file begins as a controller's does."""
    with suppress(OSError), path.open("rb") as file:
        return file_format.FORMAT.encode() in file.read(200)
    return False
