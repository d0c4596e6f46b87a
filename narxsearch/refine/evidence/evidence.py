"""How a network compares with the Box–Jenkins models of the same log."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import folds
from narxsearch.diagnosis.box_jenkins import BoxJenkins, Form
from narxsearch.diagnosis.box_jenkins_models import BoxJenkinsModels
from narxsearch.diagnosis.series import Series, scaled_parts
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.stability import saturated_radius
from narxsearch.problem.batch import Batch
from narxsearch.problem.criterion import PREDICTION_ERROR, Criterion
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.evidence.realisation import linear_network
from narxsearch.threads import one_thread
from narxsearch.thresholds import FOLDS

# A run keeps one of these shares of its own error, so that an unstable model stays in range.
_MEMORIES_OF_ERROR = (1.0, 0.9, 0.5, 0.1)
# Time constants, and the shares of white noise.
_KINDS = {10: (0.1, 1e-3), 40: (0.03, 1e-4), 1e4: (3e-3, 3e-4, 1e-5, 1e-7)}
_DISTURBANCES = (WHITE, *(Disturbance(t, 1 - white) for t in _KINDS for white in _KINDS[t]))
_LONGEST_HORIZON = 20
# A plant whose slowest time constant does not fit into a recording so many times integrates.
_SETTLINGS = 5
_STEPS = 5
# The shape of a first-order disturbance, from which a model of a network's errors starts.
_FIRST_NOISE = np.array([1.5, 0, 0, 0])


class Evidence:
    """The Box–Jenkins models of a log, with tests of a network against them.

    They run on those models' recordings. Errors and responses are in scaled units.
    """

    def __init__(self, data: TrainingData, box_jenkins: BoxJenkinsModels) -> None:
        self.data = data
        self.box_jenkins = box_jenkins
        scaling = data.scaling
        self.recordings = _restored(box_jenkins.parts, data)
        self._prediction_errors: dict[tuple[object, ...], Array] = {}
        self._batches = {
            kept: Batch(self.recordings, scaling, data.dataset.washout, data.memory, kept)
            for kept in _MEMORIES_OF_ERROR
        }

    @cached_property
    def linear(self) -> Network:
        """The Box–Jenkins plant."""
        return self._network(self.box_jenkins.models, self.recordings)

    @cached_property
    def held_out_errors(self) -> Array:
        """The plant's errors on each fold's held-out rows, once it is fitted without them."""
        data = self.data.under(self.criterion)
        washout = data.dataset.washout
        errors = []
        for fold in data.levels[-1]:
            assert fold.validation is not None
            parts = scaled_parts(fold.recordings, data.scaling, washout)
            parts = [part for part in parts if len(part) > washout + 1]
            with one_thread():
                network = self._network(self.box_jenkins.refitted(parts), _restored(parts, data))
            errors.append(fold.shown_errors(network, fold.validation))
        return np.vstack(errors)

    def _network(self, models: list[BoxJenkins], recordings: list[Recording]) -> Network:
        data = self.data
        washout = data.dataset.washout
        # Several starts, so that the levels are not fitted to one washout's luck.
        pieces = [held for _, tails in folds(recordings, FOLDS, washout) for held in tails]
        kept = _MEMORIES_OF_ERROR[-1] if self._growth else 1.0
        return linear_network(models, Batch(pieces, data.scaling, washout, data.memory, kept))

    @property
    def linear_class(self) -> ModelClass:
        names = [regressor.name(self.data.dataset.signals) for regressor in self.linear.regressors]
        return ModelClass(regressors=names, n_units=self.linear.n_units, n_nonlinear=0)

    @property
    def may_show_controller(self) -> bool:
        """Whether an input is a law of the outputs, unless the loop is known to be open."""
        is_open = self.data.known is not None and self.data.known.closed_loop is False
        return not is_open and any(self.box_jenkins.laws)

    @cached_property
    def criterion(self) -> Criterion:
        """The form of the prediction error under which the Box–Jenkins plant is likeliest."""

        def cost(kept: float, disturbance: Disturbance) -> float:
            batch = self._batches[kept]
            errors = disturbance.whitened(batch.free_run(self.linear) - batch.targets, batch)
            size = np.log(rms_of(errors) + 1e-12).mean()
            size -= disturbance.log_scale(len(batch.targets) // len(batch.spans))
            return size if np.isfinite(size) else np.inf

        kept, disturbance = min(product(_MEMORIES_OF_ERROR, _DISTURBANCES), key=lambda f: cost(*f))
        horizon = None
        longest = max(map(len, self.recordings))
        if self.box_jenkins.fed_back and saturated_radius(self.linear) > 1 - _SETTLINGS / longest:
            horizon = int(np.clip(1 / max(self._growth, 1e-9), 1, _LONGEST_HORIZON))
        return Criterion(PREDICTION_ERROR, True, kept, disturbance, horizon)

    def free_run_error(self, network: Network) -> Array:
        batch = self._batches[1.0]
        return np.nan_to_num(rms_of(batch.errors(batch.free_run(network))), nan=np.inf)

    def prediction_error(self, network: Network, direct: Sequence[int] = ()) -> Array:
        """Returns what is left of each output's error once a disturbance model is fitted to it.

        That model also sees the present value of the inputs `direct`. The result is kept.
        """
        if (key := (network, *direct)) not in self._prediction_errors:
            sizes = [
                [
                    _innovation_size(batch, own, direct)
                    for own in batch.errors(batch.free_run(network)).T
                ]
                for batch in self._batches.values()
            ]
            self._prediction_errors[key] = np.min(sizes, axis=0)
        return self._prediction_errors[key]

    def prediction_errors(self, network: Network) -> Array:
        """The prediction errors of the network and of the Box–Jenkins plant, as (2, outputs).

        Through a controller, the present input gives the output away. So both may see an input
        that the network reads at once.
        """
        direct = [signal - network.n_outputs for signal, delay in network.lags if delay == 0]
        return np.array([self.prediction_error(each, direct) for each in (network, self.linear)])

    @cached_property
    def linear_steps(self) -> tuple[Array, Array]:
        """The plant's step responses and their standard errors, as (times, inputs, outputs)."""
        times = self._step_times[1]
        errors = [np.linalg.norm(own, axis=0) for own in self.box_jenkins.step_errors(times)]
        return self.box_jenkins.step_responses(times), np.stack(errors, axis=-1)

    def steps_of(self, network: Network) -> Array:
        """A network's responses to small steps on top of the log, as (steps, times, …).

        A misled network may respond rightly at one place by luck, so there are several steps.
        """
        first, times = self._step_times
        recording = max(self.recordings, key=len)
        starts = np.linspace(first, len(recording) - times[-1] - 1, _STEPS).astype(int)
        return np.array(
            [self._responses(network, recording[: s + times[-1] + 1], s)[times] for s in starts]
        )

    @cached_property
    def _step_times(self) -> tuple[int, np.ndarray]:
        """A row of the log to step from, and times after it."""
        n_rows = max(map(len, self.recordings))
        start = max(self.data.dataset.washout, n_rows // 4)
        length = int(min((n_rows - start) // 4, 3 / max(self._growth, 1e-9))) + 1
        return start, np.unique(np.geomspace(1, length, 12).round().astype(int) - 1)

    @property
    def _growth(self) -> float:
        """The logarithm of an unstable plant's growth in each sample, or else 0."""
        return math.log(max(1, *(model.pole for model in self.box_jenkins.models)))

    def _responses(self, network: Network, recording: Recording, start: int) -> Array:
        """Returns the responses to small steps on top of the log, as (samples, inputs, outputs)."""
        scaling = self.data.scaling
        nudge = 0.1
        steps = np.diag(nudge * scaling.input_scale)
        is_after = np.arange(len(recording))[:, None] >= start
        moved = [Recording(recording.u + is_after * step, recording.y) for step in (0, *steps)]
        batch = Batch(moved, scaling, start, self.data.memory)
        runs = np.array(batch.by_span(batch.free_run(network)))
        return np.swapaxes(runs[1:] - runs[0], 0, 1) / nudge


def _restored(parts: list[Recording], data: TrainingData) -> list[Recording]:
    scaling = data.scaling
    return [Recording(scaling.restore_inputs(p.u), scaling.restore_outputs(p.y)) for p in parts]


def _innovation_size(batch: Batch, errors: Array, direct: Sequence[int]) -> float:
    """Returns the size of the innovations when a Box–Jenkins C / D is fitted to the `errors`."""
    known = ~np.isnan(errors)
    if not (known.any() and np.abs(errors[known]).max() < 1e3):
        return np.inf
    series = Series(
        [Recording(np.empty((len(e), 0)), e[:, None]) for e in batch.by_span(errors)], 0
    )
    extra = None
    if direct:
        signals = filled(batch.scored(batch.signals), 0)[known]
        past = (series.measurements.held(signals, lag + 1) for lag in range(3))
        extra = np.hstack([*past, signals[:, batch.n_outputs + np.array(direct)]])
    model = BoxJenkins(series, Form(()), _FIRST_NOISE, extra).descended(4, tolerance=0.5)
    return math.sqrt(model.variance) if model.cost < np.inf else np.inf
