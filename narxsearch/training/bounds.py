"""What the feasible parameter set guarantees: intervals for weights and one-step predictions."""

from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.data.arrays import as_inputs, as_matrix, as_recordings
from narxsearch.data.gaps import split_at_gaps
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis.cleaning import clean_all
from narxsearch.errors import NarxError
from narxsearch.model.equation import feature_names, unscaled_weights
from narxsearch.model.model import Model
from narxsearch.problem.batch import Batch
from narxsearch.training.feasible_set import (
    largest_residual,
    minimax_readout,
    solve_on_binding_rows,
    whitened,
)
from narxsearch.training.least_squares import LeastSquares, residuals

_UNSEEN_SHARE = 1e-7
_SLACK = 1 + 1e-9
_MOST_REPORTED = 30
ASSUMPTION = (
    "Each interval holds that weight in every readout whose one-step errors on the training data "
    "stay within the error bound, for the units and regressors as they are. So it holds the true "
    "weight if the plant is of this class, and keeps to that bound."
)


class ParameterSet:
    """The paper's feasible set: all readouts whose one-step errors stay within a bound.

    The units' weights are fixed. docs/control.md says what its intervals guarantee.

    Args:
        model: The `Model` whose readout is bounded.
        u: The inputs, (samples, inputs), or a list of such recordings.
        y: The measured outputs.
        error_bound: In the outputs' units. By default, the model's own αλ + w̄.
        treat: As for `NarxSearch`, since one bad value would widen the whole set.

    Attributes:
        feature_names: What each weight of a readout multiplies.
        notes: How the data was treated.
        n_left_out: The rows that have, or lag, a value which is bad or missing.

    Examples:
        >>> parameters = ParameterSet(model, u, y, error_bound=2 * model.error_bound)
    """

    def __init__(
        self, model: Model, u: Any, y: Any, error_bound: Any = None, *, treat: Any = True
    ) -> None:
        self.model = model
        network = model.network
        chosen = Treat.of(treat)
        logged = as_recordings(u, y, model.signals)[0]
        recordings, self.notes, _ = clean_all(logged, model.signals, chosen)
        recordings = [r for r in split_at_gaps(recordings, chosen.gaps) if len(r) > model.washout]
        self.error_bound = model.error_bound if error_bound is None else error_bound
        self.error_bound = np.broadcast_to(np.asarray(self.error_bound, float), network.n_outputs)
        self._bound = self.error_bound / model.scaling.output_scale
        regression = self._regression(recordings)
        self.n_left_out = sum(max(len(r) - model.washout, 0) for r in logged) - len(regression)
        # A model trained without a constant term has none to bound.
        self._has_bias = bool(network.weights[:, network.n_features - 1].any())
        fit = LeastSquares.of(regression, network.n_outputs, self._has_bias)
        self._centre = minimax_readout(regression, fit)
        least = largest_residual(regression, self._centre)
        if not (least <= self._bound * _SLACK).all():
            raise NarxError(
                f"no readout keeps its errors on this data within {self.error_bound}; "
                f"error_bound must be at least {least * model.scaling.output_scale}"
            )
        self._errors = residuals(regression, self._centre) / np.maximum(self._bound, 1e-300)
        self._seen = fit.directions
        self._basis, self._features = whitened(regression, fit)

    @property
    def feature_names(self) -> list[str]:
        return feature_names(self.model.network, self.model.signals)

    def weight_intervals(self, wanted: Any = True) -> tuple[Array, Array]:
        """The range of each weight over the set, by two linear programs each.

        Args:
            wanted: A mask of (outputs, features). The other weights' ends are NaN.

        Returns:
            The least and the greatest weights, each (outputs, features), in the units of
            `Model.equation`. A weight that the data does not pin down has infinite ends.

        Examples:
            >>> least, greatest = parameters.weight_intervals()
        """
        network = self.model.network
        scaling = self.model.scaling

        def unscaled(readout: Array) -> Array:
            weights = unscaled_weights(network.with_readout(readout), scaling)
            return network.with_weights(weights).readout

        # Unscaling is affine, so its matrix is what it does to each unit vector.
        origin = unscaled(np.zeros_like(network.readout))
        columns = [
            unscaled(np.tile(row, (network.n_outputs, 1))) - origin
            for row in np.eye(network.n_features)
        ]
        wanted = np.broadcast_to(wanted, origin.shape)
        ends = np.full((2, *origin.shape), np.nan)
        for output, rows in enumerate(np.stack(columns, axis=-1)):
            ends[:, output, wanted[output]] = self._ranges(rows[wanted[output]], output)
        low, high = ends
        return low + origin, high + origin

    def one_step_interval(self, u: Any, y: Any) -> tuple[Array, Array]:
        """Worst-case bounds on each y(k+1), from the samples up to k.

        They span the predictions of every readout in the set, widened by `error_bound`.

        Args:
            u: The inputs, (samples, inputs).
            y: The measured outputs, (samples, outputs).

        Returns:
            The lower and the upper bounds, each (samples, outputs). The washout's rows are NaN.

        Examples:
            >>> low, high = parameters.one_step_interval(u[:55], y[:55])
        """
        model = self.model
        inputs = as_inputs(u, model.signals)
        outputs = as_matrix(y, model.signals.outputs, "y")
        if len(inputs) != len(outputs):
            raise NarxError(f"u has {len(inputs)} rows, but y has {len(outputs)}")
        features = self._regression([Recording(inputs, outputs)])[:, : model.network.n_features]
        ends = np.stack([self._ranges(features, i) for i in range(outputs.shape[1])], axis=-1)
        ends = np.pad(ends, ((0, 0), (model.washout, 0), (0, 0)), constant_values=np.nan)
        low, high = model.scaling.restore_outputs(ends)
        return low - self.error_bound, high + self.error_bound

    def _regression(self, recordings: list[Recording]) -> Array:
        model = self.model
        if not any(len(recording) > model.washout for recording in recordings):
            raise NarxError(f"the data must be longer than the washout of {model.washout} samples")
        batch = Batch(recordings, model.scaling, model.washout, model.network.memory)
        return batch.regression(model.network)

    def _ranges(self, rows: Array, output: int) -> Array:
        """The least and greatest row · θ over the set, for each row: (2, rows)."""
        rows = rows * np.append(np.ones(rows.shape[1] - 1), self._has_bias)
        unseen = np.linalg.norm(rows - rows @ self._seen @ self._seen.T, axis=1)
        bounded = unseen <= _UNSEEN_SHARE * np.linalg.norm(rows, axis=1)
        reach = np.full((2, len(rows)), np.inf)
        for index in np.flatnonzero(bounded):
            direction = rows[index] @ self._basis
            for side, sign in enumerate((-1, 1)):
                step = solve_on_binding_rows(
                    self._features, self._errors[:, output], sign * direction
                )
                reach[side, index] = sign * direction @ step * self._bound[output]
        return rows @ self._centre[output] + [[-1], [1]] * reach


def readout_intervals(model: Model, recordings: list[Recording]) -> Any:
    """A DataFrame of the first readout weights that are in use, each with `low` and `high`.

    None if no readout keeps to the model's own bound on `recordings`, or the solver fails.
    """
    import pandas as pd

    network = model.network
    signals = model.signals
    wanted = network.readout != 0
    wanted &= np.cumsum(wanted).reshape(wanted.shape) <= _MOST_REPORTED
    u = [pd.DataFrame(recording.u, columns=list(signals.inputs)) for recording in recordings]
    y = [recording.y for recording in recordings]
    # Words have become inputs of their own by now.
    plain = replace(model, signals=Signals(signals.inputs, signals.outputs))
    try:
        low, high = ParameterSet(plain, u, y, treat=False).weight_intervals(wanted)
    except (NarxError, np.linalg.LinAlgError):
        return None
    values = network.with_weights(unscaled_weights(network, model.scaling)).readout
    outputs, features = np.nonzero(wanted)
    return pd.DataFrame(
        {
            "output": np.array(signals.outputs)[outputs],
            "feature": np.array(feature_names(network, signals))[features],
            **{"value": values[wanted], "low": low[wanted], "high": high[wanted]},
        }
    )
