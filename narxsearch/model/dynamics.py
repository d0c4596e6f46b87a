"""A model as an engineer reads it: step responses, Bode plots and the static curve."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError
from narxsearch.model.domain import Domain
from narxsearch.model.network import Network
from narxsearch.model.process_model import matching
from narxsearch.model.simulation import Simulator, with_history
from narxsearch.model.state_space import StateSpace
from narxsearch.model.uncertainty import COVERAGE, Uncertainty, normal_quantile
from narxsearch.model.views import View

# As shares of an input's range.
_LEVELS = {"low": 0.15, "middle": 0.5, "high": 0.85}
STEP = 0.01
# A run is about as long as the record was: nothing is known of what is slower.
_RUNS_IN_RECORD = 4
_SHORTEST_RUN = 1000
_USUAL_RUN = 5000
_LONGEST_RUN = 20_000
_SETTLED = 0.02
# A response that makes this share of its way in its second half ramps, or grows.
RAMP = 0.35
# The dead time ends when the response moves at this share of its greatest speed.
_MOVING = 0.1
_SAMPLES_IF_UNSETTLED = 200
_FREQUENCIES = 200
_CURVE_POINTS = 21
# An effect is determined if its interval is within this share of it; or within this share of the
# output's standard deviation, for one of the input's.
_DETERMINED = 0.3
_NEGLIGIBLE = 0.05
_MOST_OF_WAY = 0.8
# In the outputs' standard deviations.
_ROUNDING = 1e-10
_RUNAWAY = 1e6


class _Experiment(NamedTuple):
    """A step of one input, with the others at their means."""

    input: int
    point: str
    inputs: Array
    state: Array
    # In the outputs' units for a unit of the input's, from the sample of the step on.
    response: Array


class Dynamics:
    """Step experiments on a network, from which its views and tables are made."""

    def __init__(
        self,
        network: Network,
        scaling: Scaling,
        signals: Signals,
        domain: Domain | None,
        sample_time: float | None,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        if not signals.inputs:
            raise NarxError("this model has no input, so it has no response to one")
        self._network = network
        self._scaling = scaling
        self._signals = signals
        self._uncertainty = uncertainty
        self._step = sample_time or 1.0
        self._is_timed = sample_time is not None
        # Without a known range, that of a uniform input.
        ends = np.outer([-1, 1], np.full(len(signals.names), 3**0.5))
        ends = ends if domain is None else np.array([domain.low, domain.high])
        self._low, self._high = ends[:, network.n_outputs :]
        self._is_switch = np.array([name not in signals.columns for name in signals.inputs])
        self._usual = np.where(self._is_switch, self._low, np.clip(0, self._low, self._high))
        length = _RUNS_IN_RECORD * domain.horizon if domain and domain.horizon else _USUAL_RUN
        self.length = int(np.clip(length, _SHORTEST_RUN + 4 * network.memory, _LONGEST_RUN))

    def table(self, coverage: float) -> Any:
        import pandas as pd

        rows = [
            self._labels(experiment, output)
            | self._figures(response)
            | self._certainty(experiment, output, coverage)
            for experiment in self._experiments
            for output, response in enumerate(experiment.response.T)
        ]
        return pd.DataFrame(rows).sort_values(
            ["input", "output"], key=self._places, ignore_index=True
        )

    @cached_property
    def process_models(self) -> Any:
        """A DataFrame of the lag with dead time that matches each response at the middle level."""
        import pandas as pd

        rows = []
        for experiment in (e for e in self._experiments if _level_of(e.point) == 1):
            for output, response in enumerate(experiment.response.T):
                gain = self._figures(response)["gain"]
                ramp = self._certainty(experiment, output, COVERAGE)["ramp"]
                match = matching(response[: _samples_shown(response)], gain, ramp * self._step)
                times = {n: v * self._step for n, v in match._asdict().items() if "time" in n}
                labels = self._labels(experiment, output)
                rows.append(
                    {"input": labels["input"], "output": labels["output"], "gain": gain}
                    | (match._asdict() | times | {"ramp": ramp})
                )
        return pd.DataFrame(rows)

    def step_response(self, coverage: float) -> View:
        curves = []
        for experiment in self._experiments:
            alike = (e.response for e in self._experiments if e.input == experiment.input)
            count = max(_samples_shown(column) for response in alike for column in response.T)
            for output, response in enumerate(experiment.response[:count].T):
                values = {"time": np.arange(len(response)) * self._step, "response": response}
                width = normal_quantile(coverage) * self._errors(experiment, output)[:count]
                values |= {"low": response - width, "high": response + width}
                curves.append(self._labels(experiment, output) | values)
        return View(curves, "time", ("response",), "time" if self._is_timed else "samples")

    def scaled_responses(self, times: np.ndarray) -> Array:
        """As (3 levels, times, inputs, outputs). One that has run away keeps its last value."""
        scaling = self._scaling
        found = np.zeros((len(_LEVELS), len(times), len(self._low), self._network.n_outputs))
        for column, point, _, _, response in self._experiments:
            if len(response):
                scaled = response * scaling.input_scale[column] / scaling.output_scale
                levels = _level_of(point) if point in _LEVELS else slice(None)
                found[levels, :, column] = scaled[np.minimum(times, len(response) - 1)]
        return found

    def frequency_response(self) -> View:
        space = StateSpace.of(self._network, self._scaling)
        curves = []
        cycles = np.geomspace(0.5 / self.length, 0.5, _FREQUENCIES)
        for experiment in self._experiments:
            u = self._scaling.restore_inputs(experiment.inputs)
            a, b, c, d = space.linearise(u, experiment.state)
            gains = _transfer(a, b[:, experiment.input], c, cycles) + d[:, experiment.input]
            for output, gain in enumerate(gains.T):
                phase = np.degrees(np.unwrap(np.angle(gain)))
                phase -= 360 * (phase[0] > 135)
                values = {"frequency": cycles / self._step, "gain": np.abs(gain), "phase": phase}
                curves.append(self._labels(experiment, output) | values)
        unit = "unit of time" if self._is_timed else "sample"
        return View(curves, "frequency", ("gain", "phase"), f"cycles per {unit}")

    def static_curve(self) -> View:
        curves = []
        scaling = self._scaling
        for column, name in enumerate(self._signals.inputs):
            shares = np.linspace(0, 1, 2 if self._is_switch[column] else _CURVE_POINTS)
            inputs = np.array([self._inputs_at(column, share) for share in shares])
            runs = (self._run(np.tile(u, (self.length, 1)))[0] for u in inputs)
            rests = np.array([np.where(_is_at_rest(run), run[-1], np.nan) for run in runs])
            levels = inputs[:, column] * scaling.input_scale[column] + scaling.input_offset[column]
            for output, values in zip(
                self._signals.outputs, scaling.restore_outputs(rests).T, strict=True
            ):
                curves.append({"input": name, "output": output, "level": levels, "value": values})
        return View(curves, "level", ("value",), "")

    @cached_property
    def _experiments(self) -> list[_Experiment]:
        with np.errstate(all="ignore"):
            return [e for column in range(len(self._low)) for e in self._steps_of(column)]

    def _steps_of(self, column: int) -> Iterator[_Experiment]:
        is_switch = self._is_switch[column]
        for point, share in ({"off": 0.0} if is_switch else _LEVELS).items():
            before = self._inputs_at(column, share)
            size = (1 if is_switch else STEP) * (self._high - self._low)[column] or STEP
            run, state = self._run(np.tile(before, (self.length, 1)))
            # A model that never comes to rest is stepped while it is still within its data.
            lead = self.length if _is_at_rest(run).all() else self._network.memory
            held = np.tile(before, (lead + self.length, 1))
            stepped = held.copy()
            stepped[lead:, column] += size
            change = (self._run(stepped)[0] - self._run(held)[0])[lead:]
            change = change[: np.append((np.abs(change) < _RUNAWAY).all(axis=1), False).argmin()]
            change *= np.abs(change).max(axis=0, initial=0) > _ROUNDING
            response = (
                change * self._scaling.output_scale / size / self._scaling.input_scale[column]
            )
            state = state if lead == self.length else self._run(held[:lead])[1]
            yield _Experiment(column, point, before, state, response)

    def _inputs_at(self, column: int, share: float) -> Array:
        level = self._low + share * (self._high - self._low)
        return np.where(np.arange(len(level)) == column, level, self._usual)

    def _run(self, inputs: Array) -> tuple[Array, Array]:
        """Scaled outputs from rest, and the state after them."""
        network = self._network
        first = self._network.memory
        signals = with_history(np.pad(inputs, ((0, 0), (network.n_outputs, 0))), first)
        simulator = Simulator(network)
        simulator.run(signals, first, first, len(signals))
        return signals[first:, : network.n_outputs], StateSpace.state(
            network, simulator.units, signals
        )

    def _labels(self, experiment: _Experiment, output: int) -> dict[str, Any]:
        column = experiment.input
        scaling = self._scaling
        return {
            "input": self._signals.inputs[column],
            "output": self._signals.outputs[output],
            "point": experiment.point,
            "level": experiment.inputs[column] * scaling.input_scale[column]
            + scaling.input_offset[column],
        }

    def _places(self, names: Any) -> Any:
        return names.map(self._signals.names.index)

    def _errors(self, experiment: _Experiment, output: int) -> Array:
        """The standard error of each sample of its response; NaN if that is not known."""
        length = len(experiment.response)
        column = experiment.input
        scaling = self._scaling
        if self._uncertainty is None:
            return np.full(length, np.nan)
        errors = self._uncertainty.error(_level_of(experiment.point), column, output, length)
        return errors * scaling.output_scale[output] / scaling.input_scale[column]

    def _certainty(self, experiment: _Experiment, output: int, coverage: float) -> dict[str, Any]:
        response = experiment.response[:, output]
        errors = self._errors(experiment, output)
        if len(response) < 2:
            unknown = ("gain_low", "gain_high", "ramp", "ramp_low", "ramp_high")
            return dict.fromkeys(unknown, np.nan) | {"determined": False}
        sides = np.array([-1, 1]) * normal_quantile(coverage)
        gains = response[-1] + sides * errors[-1]
        rates = np.zeros(3)
        shown = _samples_shown(response) if response.any() else _SAMPLES_IF_UNSETTLED
        shown = min(max(shown, 2), len(response))
        if _ramps(response):
            half = shown // 2
            rate = (response[shown - 1] - response[half - 1]) / (shown - half)
            rates = (rate + np.r_[0, sides * errors[shown - 1] / shown]) / self._step
            gains = np.where(np.isnan(gains), np.nan, np.copysign(np.inf, rates[1:]))
        # It is judged where it has made most of its way. The last part is always less sure.
        sizes = np.abs(response[:shown])
        sample = np.argmax(sizes >= _MOST_OF_WAY * sizes.max()) if sizes.any() else shown - 1
        width = normal_quantile(COVERAGE) * errors[max(int(sample), shown // 4)]
        column = experiment.input
        scaling = self._scaling
        negligible = _NEGLIGIBLE * scaling.output_scale[output] / scaling.input_scale[column]
        return {
            "gain_low": gains[0],
            "gain_high": gains[1],
            **dict(zip(("ramp", "ramp_low", "ramp_high"), rates, strict=True)),
            "determined": bool(width <= max(_DETERMINED * sizes.max(), negligible)),
        }

    def _figures(self, response: Array) -> dict[str, float]:
        if not response.any():
            return {"gain": 0.0, "settling_time": np.nan, "dead_time": np.nan}
        settling = _settling(response)
        speeds = np.abs(np.diff(response[: _samples_shown(response)], prepend=0))
        # A growing response is fastest at its end.
        speeds = speeds[: np.flatnonzero(speeds)[0] + 10] if _ramps(response) else speeds
        return {
            "gain": np.copysign(np.inf, response[-1]) if _ramps(response) else response[-1],
            "settling_time": settling * self._step,
            "dead_time": max(int(np.argmax(speeds >= _MOVING * speeds.max())) - 1, 0) * self._step,
        }


def _level_of(point: str) -> int:
    """A switch has only one."""
    return list(_LEVELS).index(point) if point in _LEVELS else 1


def _ramps(response: Array) -> bool:
    return bool(abs(response[-1] - response[len(response) // 2]) > RAMP * np.abs(response).max())


def _is_at_rest(run: Array) -> Any:
    """For each output, whether the run's last fifth is still, beside the output's spread."""
    with np.errstate(all="ignore"):
        return np.ptp(run[-len(run) // 5 :], axis=0) < 5 * _SETTLED


def _settling(response: Array) -> float:
    """The samples after which it stays within 2% of its end; or, if it comes back, of its peak."""
    size = max(abs(response[-1]), np.abs(response).max() / 2)
    outside = np.flatnonzero(np.abs(response - response[-1]) > _SETTLED * size)
    samples = outside[-1] + 1 if len(outside) else 0
    return np.inf if samples > 0.8 * len(response) else float(samples)


def _samples_shown(response: Array) -> int:
    if not response.any():
        return 10
    if _ramps(response):
        # An unstable one, only until it has grown a hundredfold.
        first = np.flatnonzero(response)[0]
        grown = np.abs(response) > 100 * np.abs(response[: first + 10]).max()
        return min(first + _SAMPLES_IF_UNSETTLED, int(np.argmax([*grown, True])))
    return int(min(1.3 * _settling(response) + 10, len(response)))


def _transfer(a: Array, b: Array, c: Array, cycles: Array) -> Any:
    """c (zI - a)⁻¹ b on the unit circle. In triangular form, a long delay line costs little."""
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
