"""A model as an engineer reads it: step responses, Bode plots and the static curve."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.units import SampleTime
from narxsearch.model.bands import normal_quantile
from narxsearch.model.experiments import LEVELS, Experiment, Experiments
from narxsearch.model.step_figures import NEGLIGIBLE, StepFigures
from narxsearch.model.uncertainty import Uncertainty
from narxsearch.model.views import View

_FREQUENCIES = 200
_CURVE_POINTS = 21
# A response under this share of an input's strongest does not count for the settling time. Nor
# does a negligible one, which may be a slow disturbance that the fit has put down to an input.
_WEAK = 0.2
_RAMP_SAMPLES = 200

# A row's labels, and the figures of its response.
_Row = tuple[dict[str, Any], StepFigures]


class Dynamics:
    """The tables and views of a model's step experiments, in the data's units."""

    def __init__(
        self,
        experiments: Experiments,
        step: SampleTime | None,
        units: Mapping[str, str],
        uncertainty: Uncertainty | None,
    ) -> None:
        self.experiments = experiments
        self._scaling = experiments.scaling
        self._signals = experiments.signals
        self._uncertainty = uncertainty
        self._step = step.size if step else 1.0
        self._time_unit = step.unit if step else "samples"
        self._units = units

    def table(self, coverage: float, *, only_middle: bool = False) -> Any:
        """Returns a DataFrame of the figures at every level, or at the middle one."""
        import pandas as pd

        rows = [
            labels
            | {
                "gain": figures.gain,
                "settling_time": figures.settling_time * self._step,
                "dead_time": figures.process_model.dead_time * self._step,
            }
            | self._intervals(figures, coverage)
            | {"determined": figures.is_determined}
            for labels, figures in (self._at_middle if only_middle else self._at_levels)
        ]
        table = pd.DataFrame(rows).sort_values(
            ["input", "output"], key=lambda names: names.map(self._signals.names.index)
        )
        return table[[*table.columns.drop("step"), "step"]].reset_index(drop=True)

    def process_models(self, inputs: Array | None, coverage: float) -> Any:
        """A DataFrame of the lags with dead time, at these `inputs` or at each middle level."""
        import pandas as pd

        found = self._at_middle
        if inputs is not None:
            found = list(self._rows(self.experiments.at(self._scaling.inputs(inputs))))
        rows = []
        for labels, figures in found:
            times = figures.process_model._asdict()
            intervals = self._intervals(figures, coverage)
            row = {"input": labels["input"], "output": labels["output"], "gain": figures.gain}
            row |= times | {"ramp": intervals["ramp"]} | intervals
            for name, (low, high) in figures.time_intervals(coverage).items():
                row |= {f"{name}_low": low, f"{name}_high": high}
            rows.append({k: v * self._step if "time" in k else v for k, v in row.items()})
        return pd.DataFrame(rows)

    def dead_times(self) -> dict[str, int | None]:
        """Each input's dead time in whole samples: the least among the outputs that it moves most.

        It is None for an input that the model does not use.
        """
        found: dict[str, int | None] = {}
        for name in self._signals.inputs:
            own = [figures for labels, figures in self._at_middle if labels["input"] == name]
            sizes = [np.abs(each.response[: each.n_shown]).max(initial=0) for each in own]
            sizes = list(sizes / self._scaling.output_scale)
            pairs = zip(own, sizes, strict=True)
            times = [each.process_model.dead_time for each, size in pairs if size > max(sizes) / 2]
            found[name] = round(min(times)) if times else None
        return found

    def settling_samples(self) -> float:
        """The samples in which the slowest response makes 95% of its way, or a ramp is steady."""
        scale = self._scaling.output_scale
        times = [1.0]
        for each in self.experiments.at_levels:
            sizes = np.abs(each.response).max(axis=0, initial=0)
            for output in np.flatnonzero(sizes > max(_WEAK * sizes.max(), NEGLIGIBLE)):
                response = each.response[:, output]
                if StepFigures(response, 0 * response, scale[output]).ramps:
                    response = np.diff(response[:_RAMP_SAMPLES], prepend=0)
                is_moving = np.abs(response - response[-1]) > 0.05 * np.abs(response).max()
                times.append(float(np.flatnonzero([True, *is_moving])[-1]))
        return max(times)

    def step_response(self, coverage: float) -> View:
        curves = []
        for labels, figures in self._at_levels:
            count = max(
                each.n_shown for own, each in self._at_levels if own["input"] == labels["input"]
            )
            response = figures.response[:count]
            width = normal_quantile(coverage) * figures.errors[:count]
            values = {"time": np.arange(len(response)) * self._step, "response": response}
            curves.append(
                _without_step(labels) | values | {"low": response - width, "high": response + width}
            )
        label = f"time, {self._time_unit}" if self._time_unit else "time"
        return View(curves, "time", ("response",), label, self._units)

    def frequency_response(self) -> View:
        curves = []
        cycles = np.geomspace(0.5 / self.experiments.length, 0.5, _FREQUENCIES)
        for experiment in self.experiments.at_levels:
            a, b, c, d = self.experiments.system.linearise(experiment.state, experiment.inputs)
            gains = transfer(a, b[:, experiment.input], c, cycles) + d[:, experiment.input]
            gains *= self._scaling.output_scale / self._scaling.input_scale[experiment.input]
            for output, gain in enumerate(gains.T):
                phase = np.degrees(np.unwrap(np.angle(gain)))
                phase -= 360 * (phase[0] > 135)
                values = {"frequency": cycles / self._step, "gain": np.abs(gain), "phase": phase}
                curves.append(_without_step(self._labels(experiment, output)) | values)
        unit = "sample" if self._time_unit == "samples" else self._time_unit or "unit of time"
        return View(
            curves, "frequency", ("gain", "phase"), f"frequency, cycles per {unit}", self._units
        )

    def static_curve(self) -> View:
        curves = []
        experiments = self.experiments
        for column, name in enumerate(self._signals.inputs):
            shares = np.linspace(0, 1, 2 if experiments.is_switch[column] else _CURVE_POINTS)
            inputs = np.array([experiments.inputs_at(column, share) for share in shares])
            rests = self._scaling.restore_outputs(np.array([experiments.rest(u) for u in inputs]))
            levels = self._scaling.restore_inputs(inputs)[:, column]
            for output, values in zip(self._signals.outputs, rests.T, strict=True):
                curves.append({"input": name, "output": output, "level": levels, "value": values})
        return View(curves, "level", ("value",), "", self._units)

    @cached_property
    def _at_levels(self) -> list[_Row]:
        return list(self._rows(self.experiments.at_levels))

    @property
    def _at_middle(self) -> list[_Row]:
        return [row for row in self._at_levels if row[0]["point"] in ("middle", "off")]

    def _rows(self, experiments: list[Experiment]) -> Iterator[_Row]:
        for experiment in experiments:
            units = self._scaling.output_scale / self._scaling.input_scale[experiment.input]
            for output, unit in enumerate(units):
                response = experiment.response[:, output] * unit
                errors = (
                    self.scaled_errors(experiment.inputs, experiment.input, output, len(response))
                    * unit
                )
                yield self._labels(experiment, output), StepFigures(response, errors, unit)

    def _labels(self, experiment: Experiment, output: int) -> dict[str, Any]:
        column = experiment.input
        return {
            "input": self._signals.inputs[column],
            "output": self._signals.outputs[output],
            "point": experiment.point,
            "level": self._scaling.restore_inputs(experiment.inputs)[column],
            "step": np.ptp(experiment.ends) * self._scaling.input_scale[column],
        }

    def is_determined(self, inputs: Array, column: int, output: int) -> bool:
        """Whether the log determines one response about these `inputs`."""
        return self.figures_at(self._scaling.inputs(inputs), column, output).is_determined

    def figures_at(self, inputs: Array, column: int, output: int) -> StepFigures:
        """Returns the figures of one response about scaled `inputs`."""
        return [*self._rows([self.experiments.step_at(inputs, column)])][output][1]

    def scaled_errors(self, inputs: Array, column: int, output: int, length: int) -> Array:
        """The standard error of each sample of a response about scaled `inputs`, or NaN."""
        if self._uncertainty is None:
            return np.full(length, np.nan)
        low, high = self.experiments.low[column], self.experiments.high[column]
        share = (inputs[column] - low) / ((high - low) or 1)
        share = 0.5 if self.experiments.is_switch[column] else share
        # Between the levels the errors are interpolated, and beyond them they go on growing.
        side = 0 if share < 0.5 else 2
        weight = abs(share - 0.5) / (LEVELS["high"] - 0.5)
        middle, outer = (
            self._uncertainty.error(level, column, output, length) for level in (1, side)
        )
        return np.maximum(middle + weight * (outer - middle), np.minimum(middle, outer))

    def _intervals(self, figures: StepFigures, coverage: float) -> dict[str, float]:
        rates = np.array([figures.ramp, *figures.ramp_interval(coverage)]) / self._step
        values = (*figures.gain_interval(coverage), *rates)
        names = ("gain_low", "gain_high", "ramp", "ramp_low", "ramp_high")
        return dict(zip(names, values, strict=True))


def _without_step(labels: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in labels.items() if name != "step"}


def transfer(a: Array, b: Array, c: Array, cycles: np.ndarray) -> Any:
    """Returns c (zI - a)⁻¹ b on the unit circle. A long delay line is cheap in Schur form."""
    from scipy.linalg import schur

    if len(a) == 0:
        return np.zeros((len(cycles), len(c)), complex)
    triangle, basis = schur(a, output="complex")
    z = np.exp(2j * np.pi * cycles)
    states = np.zeros((len(a), len(cycles)), complex)
    for row, drive in reversed(list(enumerate(basis.conj().T @ b))):
        states[row] = (drive + triangle[row, row + 1 :] @ states[row + 1 :]) / (
            z - triangle[row, row]
        )
    return (c @ basis @ states).T
