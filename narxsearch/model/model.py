"""A trained model. Everything it takes and returns is in the data's own units."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from narxsearch.data.arrays import as_inputs, as_matrix, as_vector, is_several
from narxsearch.data.conventions import NO_CONVENTIONS, Angle, Conventions
from narxsearch.data.gaps import bridged, neighbours
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.time_index import require_step_of_index
from narxsearch.data.translation import Translator, continuous
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError, require_choice, require_integer, require_number
from narxsearch.files import write_atomically
from narxsearch.model import bands, file_format
from narxsearch.model.domain import Domain
from narxsearch.model.equation import coefficient_table, write_equation
from narxsearch.model.experiments import Experiments
from narxsearch.model.fold_models import FoldModels
from narxsearch.model.logged import band_edges, logged_predictions, logged_run, with_growth
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.observer.filter import Filter
from narxsearch.model.observer.gains import HORIZONS, Gains
from narxsearch.model.observer.online import (
    Observer,
    errors_ahead,
    half_widths_ahead,
    prediction_bands,
    scaled_signals,
)
from narxsearch.model.observer.start import StartEstimator
from narxsearch.model.physical.system import PhysicalSystem, physical
from narxsearch.model.physical.text import as_latex, as_text, describe
from narxsearch.model.range_warnings import range_warnings
from narxsearch.model.responses import Dynamics
from narxsearch.model.system import Linearisation, System
from narxsearch.model.uncertainty import Uncertainty
from narxsearch.model.views import View
from narxsearch.pickling import made_by, public
from narxsearch.words import counted

if TYPE_CHECKING:
    from narxsearch.model.check.result import Check

# A run that strays this many standard deviations from the data has diverged.
DIVERGENCE = 1e3
_BAND_ORIGINS = 3000


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """A fitted model: a NARX echo state network, or your own physical equations.

    It never changes, and no call depends on an earlier one.
    `NarxSearch`, `train` and `load_model` make one. With one output, a result is one-dimensional
    if the outputs that you pass are, or without them the inputs.

    Attributes:
        model_class: Its `ModelClass`.
        signals: The names of its `inputs` and `outputs`.
        washout: The measured rows that set its state fully.
        sample_time: The time between rows, or None.
        time_unit: Its unit: "ns", "us", "ms", "s", "min", "h" or "d"; None if the log gave none.
        units: The unit of each signal for which the log gave one.
        ranges: The lowest and the highest value of each signal in training.
        n_parameters: The number of weights and fitted parameters that are not zero.
        refined: Whether all its weights were trained, and not only the readout.
        noise_bound: The paper's w̄ for each output.
        error_bound: The feasible set's αλ + w̄ for each output.

    Examples:
        >>> model = search.model_
        >>> model.signals.inputs
        ('valve',)
    """

    model_class: ModelClass
    signals: Signals
    scaling: Scaling
    system: System
    washout: int
    sample_time: float | None
    time_unit: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    noise_bound: Array
    error_bound: Array
    refined: bool = False
    # Half-widths of the free-run band at `bands.COVERAGES`, as (coverages, outputs).
    band: Array | None = None
    # Without one, the band has one width and no range is warned of.
    domain: Domain | None = None
    # The observer's. Without them, a measurement takes the place of the model's own output.
    gains: Gains | None = None
    # Without it, responses have no interval.
    uncertainty: Uncertainty | None = None
    # Without them, the band does not show where the record leaves the model open.
    fold_models: FoldModels | None = None
    # Which signals are angles or counters, and which outputs have limits.
    conventions: Conventions = NO_CONVENTIONS

    @classmethod
    def from_json(cls, text: str | bytes) -> "Model":
        """Reads a model from text.

        Args:
            text: What `to_json` gave, or a `model.json` holds.

        Returns:
            The model.

        Examples:
            >>> same = Model.from_json(model.to_json())
        """
        return cls(**file_format.decode(text))

    def to_json(self) -> str:
        """The text of its `model.json`.

        Examples:
            >>> text = model.to_json()
        """
        return file_format.encode(self)

    def __reduce__(self) -> tuple[Any, tuple[type]]:
        """Pickles the model as its file, so that it opens in any later release."""
        return made_by(Model, "from_json", self.to_json())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores a pickle of version 1, which holds the fields and whatever had been cached."""
        own = {each.name: state[each.name] for each in fields(self) if each.name in state}
        system = NetworkSystem(state["network"], len(state["signals"].inputs))
        vars(self).update({"units": {}, "system": system} | own)

    @property
    def network(self) -> Network:
        """The weights of a model whose system is a network."""
        if not isinstance(self.system, NetworkSystem):
            raise NarxError("this needs a model that is a network, and not one of equations")
        return self.system.network

    def with_network(self, network: Network) -> "Model":
        """Returns this model with another network as its system."""
        return replace(self, system=NetworkSystem(network, self.system.n_inputs))

    @property
    def remarks(self) -> list[str]:
        """A sentence for each signal that is an angle or a counter, or has limits."""
        return self.conventions.describe(self.signals.inputs, self.signals.outputs)

    @property
    def sampling(self) -> SampleTime | None:
        """The `sample_time` together with its `time_unit`."""
        return SampleTime(self.sample_time, self.time_unit) if self.sample_time else None

    @property
    def means(self) -> dict[str, float]:
        """Each signal's mean in training."""
        return dict(zip(self.signals.names, self.scaling.offsets.tolist(), strict=True))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each signal's lowest and highest value in training. An old model may have none."""
        if self.domain is None:
            return {}
        ends = np.array([self.domain.low, self.domain.high]) * self.scaling.scales
        pairs = zip(self.signals.names, *(ends + self.scaling.offsets).tolist(), strict=True)
        return {name: (low, high) for name, low, high in pairs}

    @property
    def n_parameters(self) -> int:
        """The weights and fitted parameters that are not zero."""
        if isinstance(self.system, PhysicalSystem):
            return self.system.n_parameters
        return self.network.n_nonzero

    @cached_property
    def continuous(self) -> "Model":
        """The network alone: its angles do not wrap, and a counter is its increase in a sample."""
        return replace(self, conventions=NO_CONVENTIONS) if self.conventions else self

    def simulate(self, u: Any, y_init: Any = None) -> Any:
        """The free run: outputs from the inputs alone.

        A run that diverges gives a `RuntimeWarning` and keeps its values. An input or output far
        outside its training range gives a `UserWarning`.

        Args:
            u: The inputs, (samples, inputs), or a list of such recordings. For a model without
                inputs, the number of rows.
            y_init: The first measured outputs, (rows, outputs); NaN is not measured. From fewer
                rows than the washout, the state is estimated. Without any, the run starts at rest,
                at the training data's means.

        Returns:
            (samples, outputs), of which the first rows are `y_init` itself; or a list of runs.

        Examples:
            >>> model.simulate(u, y_init=y[:50]).shape
            (1200,)
        """
        if is_several(u):
            starts = [None] * len(u) if y_init is None else _one_each(u, y_init, "y_init")
            return [self.simulate(*pair) for pair in zip(u, starts, strict=True)]
        return self._free_run(u, y_init)[0]

    def predict(self, u: Any, y: Any, steps: int = 1) -> Any:
        """Predicts each output from those measured `steps` samples earlier, by the observer.

        Args:
            u: The inputs, (samples, inputs), or a list of such recordings.
            y: The measured outputs, (samples, outputs); NaN is not measured.
            steps: How many samples ahead to predict.

        Returns:
            (samples, outputs). The first row is y's own, and the next ones are predicted from it.

        Examples:
            >>> ten_ahead = model.predict(u, y, steps=10)
        """
        require_integer("steps", steps, 1)
        if is_several(u):
            return [
                self.predict(*pair, steps) for pair in zip(u, _one_each(u, y, "y"), strict=True)
            ]
        u = np.empty((len(y), 0)) if u is None and not self.signals.inputs else u
        inputs, measured = self._tables(u, y, "y")
        if len(measured) != len(inputs):
            raise NarxError(f"u has {len(inputs)} rows, but y has {len(measured)}")
        translator = Translator(self.conventions)
        inputs = translator.read_inputs(inputs)
        own, memories = translator.follow_outputs(measured, inputs)

        def ahead(count: int) -> Array:
            rows = self._rows(inputs, own)
            predict = self.filter.predict if self.gains else self.filter.predict_across_gaps
            rows[:, : own.shape[1]] = predict(rows, count)
            return self._outputs(rows, own[:1])

        steps = min(steps, len(measured))
        if not self.conventions:
            return _shaped(ahead(steps), y)
        return _shaped(logged_predictions(self.conventions, ahead, steps, measured, memories), y)

    def predict_band(
        self, u: Any, y: Any, steps: int = 1, coverage: float = 0.9
    ) -> tuple[Any, Any]:
        """A band around `predict`, wider the older the last measurement is.

        Args:
            u: As for `predict`.
            y: As for `predict`.
            steps: As for `predict`.
            coverage: The share of the measurements that it should hold.

        Returns:
            The lower and the upper edge, each (samples, outputs).

        Examples:
            >>> low, high = model.predict_band(u, y, steps=10, coverage=0.9)
        """
        if is_several(u):
            pairs = zip(u, _one_each(u, y, "y"), strict=True)
            edges = [self.predict_band(*pair, steps, coverage) for pair in pairs]
            return [low for low, _ in edges], [high for _, high in edges]
        run = self.predict(u, y, steps)
        rows = np.arange(len(run))
        measured = as_matrix(y, self.signals.outputs, "y", gaps=True)
        last = neighbours(~np.isnan(measured))[0][np.maximum(rows - steps, 0)]
        ahead = np.where(last < 0, np.inf, np.maximum(rows[:, None] - last, 1))
        width = half_widths_ahead(self.gains, self.band, ahead, coverage)
        return band_edges(self.conventions, run, width, ahead)

    def observer(self) -> Observer:
        """A new `Observer`, at rest, to follow the plant as measurements arrive.

        Examples:
            >>> observer = model.observer()
        """
        half_widths = partial(half_widths_ahead, self.gains, self.band)
        return Observer(self.filter, self.signals, self.scaling, half_widths, self.conventions)

    @cached_property
    def filter(self) -> Filter:
        """The observer's equations."""
        return Filter(self.system, self.gains or Gains.forcing(self.system), self.washout)

    @cached_property
    def start_estimator(self) -> StartEstimator:
        """The estimator of the state from a run's first measured rows."""
        error = self.error_bound / 2
        if self.band is not None:
            error = bands.half_width(self.band, bands.ONE_SIGMA)
        noise = np.clip(np.nan_to_num(error / self.scaling.output_scale), 1e-3, 1e3)
        return StartEstimator(self.system, self.filter.gains.start, noise, self.washout)

    def simulate_band(self, u: Any, y_init: Any = None, coverage: float = 0.9) -> tuple[Any, Any]:
        """A band around the free run, from its errors on held-out data.

        Args:
            u: As for `simulate`.
            y_init: As for `simulate`.
            coverage: The share of the measurements that it should hold.

        Returns:
            The lower and the upper edge, each (samples, outputs).

        Examples:
            >>> low, high = model.simulate_band(u, y_init=y[:50], coverage=0.9)
        """
        require_number("coverage", coverage, 0, 1, "()")
        if self.band is None:
            raise NarxError(
                "this model has no band, since no free run was held out from its training; "
                "use model.calibrated(u, y) with data that training did not see"
            )
        if is_several(u):
            starts = [None] * len(u) if y_init is None else _one_each(u, y_init, "y_init")
            edges = [self.simulate_band(*pair, coverage) for pair in zip(u, starts, strict=True)]
            return [low for low, _ in edges], [high for _, high in edges]
        run, inputs, own = self._free_run(u, y_init)
        ahead = np.arange(len(run))[:, None] + 1 - (0 if y_init is None else len(y_init))
        return band_edges(self.conventions, run, self.half_widths(inputs, own, coverage), ahead)

    def half_widths(self, inputs: Array, run: Array, coverage: float) -> Array:
        """The band's half-width for each row of a free run of the `continuous` model."""
        assert self.band is not None
        width = bands.half_width(self.band, coverage)
        scale = self.scaling.output_scale
        if self.domain is None:
            return np.broadcast_to(width, run.shape)
        rows = np.hstack([self.scaling.outputs(run), self.scaling.inputs(inputs)])
        p = len(scale)
        in_range = self._with_angles_in_range(rows)
        variances = [self.domain.further_variances(in_range, p, max(self.washout, 1))]
        if self.fold_models is not None:
            variances.append(self.fold_models.further_variances(rows, self.washout))
        if self.uncertainty is not None:
            variances.append(self.uncertainty.further_variances(rows[:, p:]))
        widths = np.outer(self.domain.growth(len(rows), self.system.slowest_pole), width / scale)
        return scale * bands.widened(widths, variances, coverage)

    def with_band(self, errors: Array, horizon: int, margin: float = 1.0) -> "Model":
        """Returns this model with a band from the errors of free runs of `horizon` samples."""
        band = bands.calibrate(errors, margin)
        domain = self.domain and replace(self.domain, horizon=horizon)
        conventions = with_growth(self.conventions, errors)
        return replace(self, band=band, domain=domain, conventions=conventions)

    def calibrated(self, u: Any, y: Any) -> "Model":
        """Sets the bands from data of your choice.

        Args:
            u: Inputs that training did not see, (samples, inputs), or a list of such recordings.
            y: Their measured outputs.

        Returns:
            A copy of the model, with those bands.

        Examples:
            >>> new = example_log(seed=1)
            >>> banded = model.calibrated(new[["valve"]], new["level"])
        """
        errors = []
        recordings = []
        for one_u, one_y in (
            zip(u, _one_each(u, y, "y"), strict=True) if is_several(u) else [(u, y)]
        ):
            inputs, measured = self._tables(one_u, one_y, "y")
            if len(inputs) != len(measured):
                raise NarxError(f"u has {len(inputs)} rows, but y has {len(measured)}")
            own = continuous(Recording(inputs, measured), self.conventions)
            run = self.conventions.limited(self.continuous.simulate(own.u, own.y[: self.washout]))
            errors.append((np.where(np.isnan(run), np.inf, run) - own.y)[self.washout :])
            recordings.append(own)
        model = self.with_band(np.concatenate(errors), max(map(len, errors)) + self.washout)
        return model.with_prediction_bands(recordings) if self.gains else model

    def with_prediction_bands(
        self, recordings: list[Recording], widened: Callable[[Array], Array] = np.asarray
    ) -> "Model":
        """Returns this model with the bands of `predict`, from its errors on `recordings`."""
        assert self.gains is not None
        parts = [scaled_signals(self.scaling, recording) for recording in recordings]
        errors = (
            errors_ahead(self.filter, parts, HORIZONS, _BAND_ORIGINS) * self.scaling.output_scale
        )
        return replace(self, gains=replace(self.gains, bands=prediction_bands(widened(errors))))

    def check(self, u: Any, y: Any) -> "Check":
        """Says whether the model still holds on a new log, and what has changed.

        Args:
            u: The inputs, (samples, inputs), or a list of such recordings.
            y: The measured outputs; NaN is not measured.

        Returns:
            A `Check`, with `holds` and a DataFrame of the `changes`.

        Examples:
            >>> new = example_log(seed=1)
            >>> model.check(new[["valve"]], new["level"]).holds
            True
        """
        from narxsearch.model.check.check import check_arrays

        for data in u if is_several(u) else [u]:
            require_step_of_index(data, self.sampling)
        return check_arrays(self, u, y)

    def initial_state(self, u_init: Any = None, y_init: Any = None) -> Array:
        """The state for `step`, after some measured samples or at rest.

        Args:
            u_init: The latest inputs, (rows, inputs).
            y_init: The outputs measured with them, (rows, outputs).

        Returns:
            The state as a vector, in scaled units.

        Examples:
            >>> state = model.initial_state(u[:50], y[:50])
        """
        if (u_init is None) != (y_init is None):
            raise NarxError("give both u_init and y_init, or neither")
        if u_init is None:
            return np.zeros(self.system.n_states + self.conventions.n_memory)
        inputs, measured = self._tables(u_init, y_init, "y_init")
        if len(measured) != len(inputs):
            raise NarxError(f"u_init has {len(inputs)} rows, y_init {len(measured)}")
        translator = Translator(self.conventions)
        inputs = translator.read_inputs(inputs)
        measured = bridged(translator.read_outputs(measured, inputs), self.washout)
        return np.r_[
            self.start_estimator.follow(self._rows(inputs, measured))[0], translator.memory
        ]

    def step(self, state: Any, u: Any) -> tuple[Array, Array]:
        """Advances one sample, exactly as `simulate` would.

        Args:
            state: From `initial_state` or the last step. It is not changed.
            u: One value for each input.

        Returns:
            The next state, and the outputs at the time of `u`.

        Examples:
            >>> state, level = model.step(model.initial_state(), [0.5])
        """
        n = self.system.n_states
        state = as_vector(state, n + self.conventions.n_memory, "state")
        translator = Translator(self.conventions, state[n:].tolist())
        inputs = as_vector(self._one_input(u), self.system.n_inputs, "u")[None]
        inputs = self.scaling.inputs(translator.read_inputs(inputs))
        state, outputs = self.system.graph.run(state[:n], inputs)
        outputs = translator.write_outputs(self.scaling.restore_outputs(outputs))
        return np.concatenate([state, translator.memory]), outputs[0]

    def linearise(self, u: Any, state: Any = None) -> Linearisation:
        """The linear model of small deviations.

        Args:
            u: One value for each input.
            state: The state to linearise about. By default, the equilibrium for `u`.

        Returns:
            A, B, C and D of δx⁺ = A δx + B δu and δy = C δx + D δu, as `control.ss` takes them.
            The state is scaled.

        Examples:
            >>> A, B, C, D = model.linearise([0.5])
        """
        n = self.system.n_states
        inputs = self.scaling.inputs(point := self._point(u))
        if state is not None:
            state = as_vector(state, n + self.conventions.n_memory, "state")[:n]
        elif (state := self.system.equilibrium(inputs)) is None:
            raise NarxError(
                f"found no equilibrium for u = {point}; give the state to linearise about"
            )
        a, b, c, d = self.system.linearise(state, inputs)
        per_input, per_output = 1 / self.scaling.input_scale, self.scaling.output_scale[:, None]
        return Linearisation(a, b * per_input, per_output * c, per_output * d * per_input)

    def to_control(self, at: Any = None) -> Any:
        """The linear model of small deviations, for the python-control library.

        Args:
            at: The operating point, as for `process_model`. By default, the inputs' means.

        Returns:
            A discrete-time `control.StateSpace` with the signals' names, and the model's
            `sample_time`. A dot in a name becomes an underscore, since python-control forbids it.

        Examples:
            >>> plant = model.to_control(at=[0.5])
            >>> plant.input_labels
            ['valve']
        """
        import control

        inputs = self.scaling.inputs(self._point({} if at is None else at))
        state = self.system.equilibrium(inputs)
        # An integrator has no equilibrium, but its slopes are those of any state within its range.
        state = np.zeros(self.system.n_states) if state is None else state
        own = self.continuous.linearise(self.scaling.restore_inputs(inputs), state)
        names = (
            [name.replace(".", "_") for name in side]
            for side in (self.signals.inputs, self.signals.outputs)
        )
        return control.ss(*own, self.sample_time or True, inputs=next(names), outputs=next(names))

    def step_response(self, coverage: float = 0.9) -> View:
        """Each output's change for a unit of each input's, at its low, middle and high level.

        Args:
            coverage: How often the interval should hold the plant's response.

        Returns:
            A `View` of `response`, `low` and `high` over `time`.

        Examples:
            >>> curves = model.step_response(coverage=0.9).to_pandas()
        """
        return self.responses.step_response(coverage)

    def frequency_response(self) -> View:
        """A Bode plot of the linearised model, at each input's low, middle and high level.

        Returns:
            A `View` of `gain`, and `phase` in degrees, over `frequency`.

        Examples:
            >>> figure = model.frequency_response().plot()
        """
        return self.responses.frequency_response()

    def static_curve(self) -> View:
        """The value at which each output comes to rest, over each input's range.

        Returns:
            A `View`.

        Examples:
            >>> curve = model.static_curve().to_pandas()
        """
        return self.responses.static_curve()

    def dynamics(self, coverage: float = 0.9) -> Any:
        """The figures of each step response, with their intervals.

        Args:
            coverage: How often an interval should hold the plant's value.

        Returns:
            A DataFrame with a row for each input, output and level. It has `gain`, `gain_low`,
            `gain_high`, an integrator's `ramp`, `settling_time`, `dead_time`, whether the log has
            `determined` the effect, and the size of the `step`. An unknown interval is infinite.
            Times are in the unit of `sample_time`, or in samples.

        Examples:
            >>> gains = model.dynamics()[["input", "output", "gain", "gain_low", "gain_high"]]
        """
        return self.responses.table(coverage)

    def process_model(self, at: Any = None, coverage: float = 0.9) -> Any:
        """The first- or second-order lag with dead time that matches each step response.

        Args:
            at: The operating point: one value for each input, or a dict of some of them by name.
                The others are then at their means. By default each input is stepped from the
                middle of its range.
            coverage: How often an interval should hold the plant's value.

        Returns:
            A DataFrame of `input`, `output`, `gain`, `time_constant`, `second_time_constant`,
            `damping`, `dead_time`, `ramp` and the match's `fit` in percent. Each figure but the
            last has an interval, such as `dead_time_low` and `dead_time_high`. Times are in the
            unit of `sample_time`, or in samples.

        Examples:
            >>> time_constant = model.process_model(at=[0.5]).time_constant[0]
        """
        return self.responses.process_models(None if at is None else self._point(at), coverage)

    def equation(self, format: str = "text") -> str:
        """The equations, in the data's names and units.

        Args:
            format: "text" or "latex".

        Returns:
            A line for each output and each unit.

        Examples:
            >>> latex = model.equation(format="latex")
        """
        if isinstance(self.system, PhysicalSystem):
            require_choice("format", format, ("text", "latex"))
            text = (as_text if format == "text" else as_latex)(self.system.plant)
        else:
            text = write_equation(self.network, self.scaling, self.signals, format)
        return "\n".join([text, *self.remarks]) if format == "text" else text

    def parameters(self, coverage: float = 0.9) -> Any:
        """The fitted parameters of a model of physical equations.

        Args:
            coverage: How often an interval should hold the plant's value.

        Returns:
            A DataFrame of each parameter's `name`, `value` and `unit`, its interval from `low` to
            `high`, whether the log has `determined` it, and otherwise the `cause`. An optional
            parameter that was dropped is 0.

        Examples:
            >>> fitted = NarxSearch(physics=example_equations(), black_box=False)
            >>> physical = fitted.fit(u, y).model_
            >>> list(physical.parameters().name)
            ['inflow', 'shape', 'outflow']
        """
        import pandas as pd

        rows = physical(self.system, "named parameters").parameter_rows(coverage)
        names = ["name", "value", "low", "high", "unit", "determined", "cause"]
        return pd.DataFrame(rows, columns=names)

    def states(self, u: Any, y_init: Any = None) -> Any:
        """The run of the named states of a model of physical equations, measured or not.

        Args:
            u: The inputs, (samples, inputs).
            y_init: The measured outputs of the first rows, or of all. In those rows, the states are
                estimated from the measurements before them.

        Returns:
            A DataFrame with a column for each state, and a row for each sample.

        Examples:
            >>> depth = physical.states(u, y_init=y[:50])["depth"]
        """
        import pandas as pd

        system = physical(self.system, "states by name")
        inputs, measured = self._tables(u, y_init, "y_init")
        translator = Translator(self.conventions)
        inputs = translator.read_inputs(inputs)
        start = translator.read_outputs(measured, inputs)
        first, later = np.vsplit(self._rows(inputs, bridged(start, self.washout)), [len(start)])
        history = np.zeros((len(inputs), system.n_states))
        state = self.start_estimator.follow(first, history[: len(first)])[0]
        system.graph.run(state, later[:, system.n_outputs :], history=history[len(first) :])
        index = u.index if isinstance(u, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(system.named_states(history), index=index)

    def coefficients(self) -> Any:
        """The terms of a model without units.

        Returns:
            A DataFrame of `output`, `term` and `value`. The constant is the term "1".

        Examples:
            >>> linear = ModelClass(regressors=["level(k)", "valve(k)"], n_units=0, n_nonlinear=0)
            >>> list(train(linear, u, y).model.coefficients().term)
            ['level(k)', 'valve(k)', '1']
        """
        return coefficient_table(self.network, self.scaling, self.signals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model for `load_model`.

        Args:
            path: The file, which is replaced whole or not at all.

        Examples:
            >>> model.save("model.json")
        """
        write_atomically(path, self.to_json())

    def describe(self) -> str:
        """Returns the model's size and regressors, in one line."""
        if isinstance(self.system, PhysicalSystem):
            return describe(self.system.plant, self.n_parameters)
        return self.model_class.describe(refined=self.refined)

    def __repr__(self) -> str:
        return f"Model({self.describe()})"

    def __str__(self) -> str:
        return self.equation()

    @cached_property
    def experiments(self) -> Experiments:
        """The step experiments behind `dynamics` and the views."""
        return Experiments(self.system, self.scaling, self.signals, self.domain)

    @cached_property
    def responses(self) -> Dynamics:
        """The tables and views of the step experiments."""
        return Dynamics(self.experiments, self.sampling, self.units, self.uncertainty)

    def _point(self, u: Any) -> Array:
        """An operating point as the network's inputs. A counter is given by its increase."""
        names = self.signals.inputs
        if isinstance(u, Mapping):
            for name in u:
                require_choice("an input", name, names)
            means = zip(names, self.scaling.input_offset, strict=True)
            u = [u.get(name, mean) for name, mean in means]
        inputs = as_vector(self._one_input(u), len(names), "u")
        angles = tuple(pair for pair in self.conventions.inputs if isinstance(pair[1], Angle))
        return Translator(Conventions(angles)).read_inputs(inputs[None])[0]

    def _one_input(self, u: Any) -> Any:
        if self.signals.modes and any(
            isinstance(value, str) for value in np.ravel(np.array(u, object))
        ):
            return as_inputs(np.array(u, object).reshape(1, -1), self.signals)[0]
        return u

    def _free_run(self, u: Any, y_init: Any) -> tuple[Any, Array, Array]:
        """The run as `simulate` gives it, and the network's own inputs and outputs."""
        u = np.empty((u, 0)) if isinstance(u, Integral) and not self.signals.inputs else u
        inputs, measured = self._tables(u, y_init, "y_init")
        translator = Translator(self.conventions)
        inputs = translator.read_inputs(inputs)
        start = translator.read_outputs(measured, inputs)
        rows = self._rows(inputs, bridged(start, self.washout))
        first, later = np.vsplit(rows, [len(start)])
        p = self.system.n_outputs
        state, first[:, :p] = self.start_estimator.follow(first)
        later[:, :p] = self.system.run(state, later[:, p:])[1]
        run = own = self._outputs(rows, start)
        if self.conventions:
            run = logged_run(translator, own, measured, self.signals.outputs)
        return _shaped(run, u if y_init is None else y_init), inputs, own

    def _with_angles_in_range(self, rows: Array) -> Array:
        """Returns scaled rows for a test of their range. A linear model can take any turn."""
        angles = [index for index, each in self.conventions.outputs if isinstance(each, Angle)]
        if not angles or self.domain is None or not self.system.is_linear:
            return rows
        rows = rows.copy()
        rows[:, angles] = rows[:, angles].clip(self.domain.low[angles], self.domain.high[angles])
        return rows

    def _tables(self, u: Any, y: Any, role: str) -> tuple[Array, Array]:
        """The checked inputs and measured outputs. `role` is what the user calls the latter."""
        for data in (u, y):
            require_step_of_index(data, self.sampling)
        inputs = as_inputs(u, self.signals)
        measured = np.zeros((0, self.system.n_outputs))
        if y is not None and np.size(y) > 0:
            measured = as_matrix(y, self.signals.outputs, role, gaps=True)
        if len(inputs) == 0:
            raise NarxError("u has no rows")
        if len(measured) > len(inputs):
            raise NarxError(f"{role} has {len(measured)} rows, more than u's {len(inputs)}")
        return inputs, measured

    def _rows(self, inputs: Array, measured: Array) -> Array:
        """Returns scaled rows of [outputs, inputs]. Outputs beyond the measured rows are NaN."""
        outputs = np.full((len(inputs), self.system.n_outputs), np.nan)
        outputs[: len(measured)] = self.scaling.outputs(measured)
        return np.hstack([outputs, self.scaling.inputs(inputs)])

    def _outputs(self, run: Array, measured: Array) -> Array:
        """Returns the outputs of scaled rows in the data's units, and warns of a doubtful run."""
        scaled = run[:, : self.system.n_outputs]
        with np.errstate(over="ignore"):
            outputs = self.scaling.restore_outputs(scaled)
        np.copyto(outputs[: len(measured)], measured, where=~np.isnan(measured))
        lost = np.flatnonzero(~(np.abs(scaled) < DIVERGENCE**2).all(axis=1))
        if len(lost):
            warnings.warn(
                f"the run diverged by row {lost[0]}, so its later values mean nothing. Keep "
                "the inputs within the training range, or use predict",
                RuntimeWarning,
                stacklevel=4,
            )
        if self.domain is not None:
            rows = self._with_angles_in_range(run)
            own = self.domain, self.system, self.scaling, self.signals.names
            for message in range_warnings(rows, *own, has_diverged=len(lost) > 0):
                warnings.warn(message, stacklevel=4)
        return outputs


def _shaped(outputs: Array, like: Any) -> Array:
    """Makes a single output one-dimensional if what the user passed is."""
    return outputs[:, 0] if outputs.shape[1] == 1 and np.asarray(like).ndim == 1 else outputs


def _one_each(u: Any, y: Any, role: str) -> Any:
    if not isinstance(y, list | tuple) or len(y) != len(u):
        raise NarxError(f"u is a list of {counted(len(u), 'recording')}, so {role} must be one too")
    return y
