"""How a network compares with the Box–Jenkins account of the same log."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import folds
from narxsearch.diagnosis.account import Account
from narxsearch.diagnosis.series import Timeline
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.stability import saturated_radius
from narxsearch.problem.batch import Batch
from narxsearch.problem.criterion import PREDICTION_ERROR, Criterion
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.evidence.realisation import linear_network
from narxsearch.thresholds import FOLDS, LAGS, MATERIAL

# A run keeps one of these shares of its own error, so that an unstable model stays in range.
_MEMORIES_OF_ERROR = (1.0, 0.9, 0.5, 0.1)
# Time constants, and the shares of white noise.
_KINDS = {10: (0.1, 1e-3), 40: (0.03, 1e-4), 1e4: (3e-3, 3e-4, 1e-5, 1e-7)}
_DISTURBANCES = (WHITE, *(Disturbance(t, 1 - white) for t in _KINDS for white in _KINDS[t]))
_LONGEST_HORIZON = 20
# A plant whose slowest time constant does not fit into a recording so many times integrates.
_SETTLINGS = 5
# Two responses differ if they are so many standard errors apart, and materially.
_APART = 2.0
# A response is sure if its standard error is under this share of the largest.
_SURE = 0.15


class Evidence:
    """The account of a log, with tests of a network against it.

    On the account's recordings. Errors and responses are in scaled units.
    """

    def __init__(self, data: TrainingData, account: Account) -> None:
        self.data = data
        self.account = account
        scaling = data.scaling
        self.recordings = [
            Recording(scaling.restore_inputs(part.u), scaling.restore_outputs(part.y))
            for part in account.parts
        ]
        self._batches = {
            kept: Batch(self.recordings, scaling, data.dataset.washout, data.memory, kept)
            for kept in _MEMORIES_OF_ERROR
        }

    @cached_property
    def linear(self) -> Network:
        """The account's plant."""
        data = self.data
        washout = self.data.dataset.washout
        # Several starts, so that the levels are not fitted to one washout's luck.
        pieces = [held for _, tails in folds(self.recordings, FOLDS, washout) for held in tails]
        kept = _MEMORIES_OF_ERROR[-1] if self._growth else 1.0
        batch = Batch(pieces, data.scaling, washout, data.memory, kept)
        return linear_network(self.account.models, batch)

    @property
    def linear_class(self) -> ModelClass:
        names = [regressor.name(self.data.dataset.signals) for regressor in self.linear.regressors]
        return ModelClass(regressors=names, n_units=self.linear.n_units, n_nonlinear=0)

    @property
    def may_show_controller(self) -> bool:
        """Whether an input is a law of the outputs, unless the loop is known to be open."""
        is_open = self.data.known is not None and self.data.known.closed_loop is False
        return not is_open and any(self.account.laws)

    @cached_property
    def criterion(self) -> Criterion:
        """The form of the prediction error under which the account's plant is likeliest."""

        def cost(kept: float, disturbance: Disturbance) -> float:
            batch = self._batches[kept]
            errors = disturbance.whitened(batch.free_run(self.linear) - batch.targets, batch)
            size = np.log(rms_of(errors) + 1e-12).mean()
            size -= disturbance.log_scale(len(batch.targets) // len(batch.spans))
            return size if np.isfinite(size) else np.inf

        kept, disturbance = min(product(_MEMORIES_OF_ERROR, _DISTURBANCES), key=lambda f: cost(*f))
        horizon = None
        longest = max(map(len, self.recordings))
        if self.account.fed_back and saturated_radius(self.linear) > 1 - _SETTLINGS / longest:
            horizon = int(np.clip(1 / max(self._growth, 1e-9), 1, _LONGEST_HORIZON))
        return Criterion(PREDICTION_ERROR, True, kept, disturbance, horizon)

    def free_run_error(self, network: Network) -> Array:
        batch = self._batches[1.0]
        return np.nan_to_num(rms_of(batch.errors(batch.free_run(network))), nan=np.inf)

    def prediction_error(self, network: Network, direct: list[int] | None = None) -> Array:
        """For each output, what is left once the network has the best model of its own errors.

        That model also sees the present value of the inputs `direct`.
        """
        sizes = []
        for batch in self._batches.values():
            errors = batch.errors(batch.free_run(network))
            sizes.append([self._unforeseen(batch, own, direct or []) for own in errors.T])
        return np.min(sizes, axis=0)

    @cached_property
    def is_sure(self) -> bool:
        """Whether the account's responses are all known to a modest share of the largest."""
        *_, linear, errors = self._steps
        return bool((errors[-1] < _SURE * np.abs(linear).max(axis=(0, 1))).all())

    @cached_property
    def _steps(self) -> tuple[int, np.ndarray, Array, Array]:
        """A row of the log to step from, times after it, and the account's responses and errors."""
        n_rows = max(map(len, self.recordings))
        start = max(self.data.dataset.washout, n_rows // 4)
        length = int(min((n_rows - start) // 4, 3 / max(self._growth, 1e-9))) + 1
        times = np.unique(np.geomspace(1, length, 12).round().astype(int) - 1)
        doubts = self.account.step_doubts(times)
        errors = np.stack([np.linalg.norm(own, axis=0) for own in doubts], axis=-1)
        return start, times, self.account.step_responses(times), errors

    def differs(self, network: Network) -> bool:
        """Hausman's test: whether a response is further from the account's than chance allows."""
        (start, times, linear, errors) = self._steps
        recording = max(self.recordings, key=len)
        own = self._responses(network, recording[: start + times[-1] + 1], start)[times]
        sizes = np.maximum(np.abs(own).max(axis=0), np.abs(linear).max(axis=0))
        # An input of next to no effect has nothing to be wrong about.
        sizes = np.maximum(sizes, MATERIAL * sizes.max(axis=0))
        return not (np.abs(own - linear) <= np.maximum(_APART * errors, MATERIAL * sizes)).all()

    @property
    def _growth(self) -> float:
        """Of an unstable plant, in each sample."""
        return math.log(max(1, *(model.pole for model in self.account.models)))

    def _responses(self, network: Network, recording: Recording, start: int) -> Array:
        """To a small step of each input on top of the log, as (samples, inputs, outputs)."""
        scaling = self.data.scaling
        nudge = 0.1
        steps = np.diag(nudge * scaling.input_scale)
        is_after = np.arange(len(recording))[:, None] >= start
        moved = [Recording(recording.u + is_after * step, recording.y) for step in (0, *steps)]
        batch = Batch(moved, scaling, start, self.data.memory)
        runs = np.array(batch.by_span(batch.free_run(network)))
        return np.swapaxes(runs[1:] - runs[0], 0, 1) / nudge

    def _unforeseen(self, batch: Batch, errors: Array, direct: list[int]) -> float:
        if not np.abs(errors[known := ~np.isnan(errors)]).max(initial=0) < 1e3:
            return np.inf
        line = Timeline([int(rows.sum()) for rows in batch.by_span(known) if rows.any()])
        errors = errors[known]
        lags = min(LAGS, max(len(errors) // (10 * len(line.starts)), 1))
        features = [line.held(errors[:, None], lag + 1) for lag in range(lags)]
        if direct:
            signals = filled(batch.scored(batch.signals), 0)[known]
            features += [line.held(signals, lag + 1) for lag in range(3)]
            features.append(signals[:, batch.n_outputs + np.array(direct)])
        return _left_over(np.hstack(features), errors, line.ages >= lags)


def _left_over(features: Array, target: Array, rows: np.ndarray) -> float:
    """The error that a regression on these rows would have on new ones."""
    features = np.c_[features, np.ones(len(target))][rows]
    target = target[rows]
    if (spare := len(target) - 2 * features.shape[1]) <= 0:
        return np.inf
    errors = target - features @ np.linalg.lstsq(features, target)[0]
    return float(np.sqrt(errors @ errors / spare)) + 1e-9
