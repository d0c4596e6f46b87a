"""Following a plant online, and predicting from its measurements."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from narxsearch.data.arrays import as_inputs, as_matrix
from narxsearch.data.conventions import Conventions
from narxsearch.data.gaps import filled
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.translation import Translator
from narxsearch.errors import NarxError, require_number
from narxsearch.model.bands import COVERAGES, calibrate, half_width
from narxsearch.model.logged import band_edges
from narxsearch.model.observer.filter import Filter
from narxsearch.model.observer.gains import HORIZONS, Gains
from narxsearch.model.physical.system import physical

_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_ERRORS = 10
# From so many samples ahead on, a prediction has the free run's band.
_FREE_HORIZON = 500


class Observer:
    """Estimates a model's state from measurements as they arrive. `Model.observer` makes one.

    Attributes:
        state: The model's own state at the next sample, for `Model.step` and `Model.linearise`.
        full_state: That, and the disturbances. The exported observers carry it.
        states: For a model of physical equations, a dict of their states at the next sample.

    Examples:
        >>> observer = model.observer()
    """

    def __init__(
        self,
        filter: Filter,
        signals: Signals,
        scaling: Scaling,
        half_widths: Callable[[Array, float], Array],
        conventions: Conventions,
    ) -> None:
        self._translator = Translator(conventions)
        self._filter = filter
        self._signals = signals
        self._scaling = scaling
        self._half_widths = half_widths
        self._states = filter.at_rest()

    @property
    def state(self) -> Array:
        """The model's own state at the next sample, for `step` and `linearise`."""
        return np.r_[self._states[0, : self._filter.system.n_states], self._translator.memory]

    @property
    def states(self) -> dict[str, float]:
        named = physical(self._filter.system, "states by name").named_states(self._states[0])
        return {name: float(value) for name, value in named.items()}

    @property
    def full_state(self) -> Array:
        return np.r_[self._states[0], self._translator.memory]

    def update(self, u: Any, y: Any = None) -> Array:
        """Takes in one sample, or rows of them.

        Args:
            u: The inputs: (inputs,) or (rows, inputs).
            y: The outputs measured with them. NaN is not measured, and without `y` nothing is.

        Returns:
            The new `state`.

        Examples:
            >>> state = observer.update(u[:60], y[:60])
        """
        signals = self._signals
        n_outputs = self._filter.n_outputs
        measured = None
        if y is not None:
            measured = as_matrix(_as_rows(y, n_outputs), signals.outputs, "y", gaps=True)
        inputs = self._inputs(1 if measured is None else len(measured), u)
        if measured is None:
            measured = np.full((len(inputs), n_outputs), np.nan)
        if len(measured) != len(inputs):
            raise NarxError(f"u has {len(inputs)} rows, but y has {len(measured)}")
        inputs = self._translator.read_inputs(inputs)
        own = Recording(inputs, self._translator.read_outputs(measured, inputs))
        rows = scaled_signals(self._scaling, own)
        self._filter.follow(self._states, rows, np.zeros(1, int), len(rows))
        return self.state

    def forecast(self, u_future: Any) -> Array:
        """Looks ahead from the last update. The state stays as it is.

        Args:
            u_future: The inputs that follow, (rows, inputs). For a model without inputs, the
                number of rows.

        Returns:
            The outputs at their times, (rows, outputs).

        Examples:
            >>> observer.forecast([0.5, 0.5, 0.6]).shape
            (3,)
        """
        translator = self._translator.copy()
        inputs = translator.read_inputs(self._inputs(u_future, u_future))
        unmeasured = np.full((len(inputs), self._filter.n_outputs), np.nan)
        rows = scaled_signals(self._scaling, Recording(inputs, unmeasured))
        run = self._filter.forecast(self._states, rows, np.zeros(1, int), len(rows), len(rows))
        outputs = translator.write_outputs(self._scaling.restore_outputs(run[0]))
        return outputs[:, 0] if outputs.shape[1] == 1 and np.ndim(u_future) < 2 else outputs

    def forecast_band(self, u_future: Any, coverage: float = 0.9) -> tuple[Array, Array]:
        """A band around `forecast`, wider the older the last measurement is.

        Args:
            u_future: As for `forecast`.
            coverage: The share of the measurements that it should hold.

        Returns:
            The lower and the upper edge, each (rows, outputs).

        Examples:
            >>> low, high = observer.forecast_band([0.5, 0.5, 0.6], coverage=0.9)
        """
        run = self.forecast(u_future)
        ages = self._states[0, self._filter.ages]
        # Before an output's first measurement, this is a free run.
        ages = np.where(ages < self._states[0, -1], ages, np.inf)
        ahead = ages + np.arange(1, len(run) + 1)[:, None]
        conventions = self._translator.conventions
        return band_edges(conventions, run, self._half_widths(ahead, coverage), ahead)

    def _inputs(self, count: Any, u: Any) -> Array:
        signals = self._signals
        if not signals.inputs:
            u = np.empty((count if isinstance(count, int | np.integer) else len(count), 0))
        inputs = as_inputs(_as_rows(u, len(signals.columns)), signals)
        if len(inputs) == 0:
            raise NarxError("u has no rows")
        return inputs


def scaled_signals(scaling: Scaling, recording: Recording) -> Array:
    return np.hstack([scaling.outputs(recording.y), scaling.inputs(recording.u)])


def errors_ahead(
    filter: Filter, parts: list[Array], horizons: Sequence[int], most: int | None = None
) -> Array:
    """Returns the errors after the washout of scaled signals, as (origins, horizons, outputs).

    There are about `most` origins. NaN is not measured, and a run that is lost is infinite.
    """
    stride = 1 if most is None else max(sum(map(len, parts)) // most, 1)
    ahead = np.array(horizons) - 1
    n_outputs = filter.n_outputs
    errors = []
    for part in parts:
        measured = np.pad(part[:, :n_outputs], ((0, max(horizons)), (0, 0)), constant_values=np.nan)
        for start, states, _ in filter.histories(part):
            rows = np.arange(max(start, min(filter.washout, len(part) // 2)), start + len(states))
            # Just after a measurement, and unevenly, so that no period of the data is favoured.
            rows = rows[~np.isnan(measured[rows - 1]).all(axis=1)]
            rows = rows[rows * _GOLDEN % 1 < len(states) / max(len(rows), 1) / stride]
            run = filter.forecast(states[rows - start], part, rows, max(horizons), max(horizons))
            run = np.where(np.isnan(run[:, ahead]), np.inf, run[:, ahead])
            errors.append(run - measured[rows[:, None] + ahead])
    return np.concatenate(errors)


def prediction_bands(errors: Array) -> Array | None:
    """Calibrates a band at each of the `HORIZONS`. One without data follows its neighbours."""
    bands = np.empty((len(HORIZONS), len(COVERAGES), errors.shape[2]))
    for output, columns in enumerate(errors.T):
        usable = (np.isfinite(columns).sum(axis=1) >= _FEWEST_ERRORS) & ~np.isinf(columns).any(
            axis=1
        )
        if not usable.any():
            return None
        widths = np.full(bands.shape[:2], np.nan)
        widths[usable] = calibrate(columns[usable].T).T
        bands[..., output] = np.maximum.accumulate(filled(widths))
    return bands


def half_widths_ahead(
    gains: Gains | None, free: Array | None, ahead: Array, coverage: float
) -> Array:
    """Returns the half-widths so far `ahead` of a measurement. Far on, the band is `free`."""
    require_number("coverage", coverage, 0, 1, "()")
    known = (
        {}
        if gains is None or gains.bands is None
        else dict(zip(HORIZONS, gains.bands, strict=True))
    )
    known |= {} if free is None else {_FREE_HORIZON: free}
    if not known:
        raise NarxError(
            "this model has no band; use model.calibrated(u, y) with data that training did not see"
        )
    widths = np.array([half_width(band, coverage) for band in known.values()])
    pairs = zip(np.log(ahead).T, np.maximum.accumulate(widths).T, strict=True)
    return np.column_stack([np.interp(logs, np.log(list(known)), own) for logs, own in pairs])


def _as_rows(values: Any, width: int) -> Any:
    """Makes one sample a row. A Series whose index has the names stays matched by them."""
    if np.ndim(values) > 1 or (np.ndim(values) == 1 and width == 1):
        return values
    if hasattr(values, "to_frame") and all(isinstance(name, str) for name in values.index):
        return values.to_frame().T.infer_objects()
    return [list(values)] if np.ndim(values) else [[values]]
