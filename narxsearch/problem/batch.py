"""Scaled recordings laid end to end, as the kernels read them."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d

from narxsearch.data.gaps import bridged, filled, spread_of, usual_interval
from narxsearch.data.record import Array, Recording
from narxsearch.data.scaling import Scaling
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.observer.filter import Filter
from narxsearch.model.observer.gains import Gains
from narxsearch.model.simulation import AT_REST, Run, with_history

# One-step errors are taken only between true measurements, if that leaves this share of the rows.
_ENOUGH_EXACT_ROWS = 0.25


class Span(NamedTuple):
    """One recording's rows: the washout is [first, free_from), the scored rows follow."""

    first: int
    free_from: int
    stop: int


class Batch:
    """Recordings, ready for a network to run on.

    Outputs may be NaN. After the washout a run keeps the share `memory_of_error` of each error and
    takes the rest from the measurement, so below 1 it looks only so far ahead. With `n_forced` it
    does so after that many rows already, and the washout's others go unscored.
    """

    def __init__(
        self,
        recordings: list[Recording],
        scaling: Scaling,
        washout: int,
        memory: int,
        memory_of_error: float = 1.0,
        n_forced: int | None = None,
    ) -> None:
        self.recordings = recordings
        self.scaling = scaling
        self.washout = washout
        self.memory = memory
        self.memory_of_error = memory_of_error
        self.n_forced = washout if n_forced is None else n_forced
        self.spans: list[Span] = []
        pieces = []
        stop = 0
        for recording in recordings:
            y = scaling.outputs(recording.y)
            y[:washout] = bridged(y[:washout], washout)
            pieces.append(with_history(np.hstack([y, scaling.inputs(recording.u)]), memory))
            first = stop + memory
            stop = first + len(y)
            self.spans.append(Span(first, min(first + washout, stop), stop))
        self.signals = np.ascontiguousarray(np.concatenate(pieces))
        self._spans = np.array(self.spans, dtype=np.int64)
        self.scored_rows = np.concatenate([np.arange(*span[1:]) for span in self.spans])
        self.n_outputs = len(scaling.output_scale)
        self.targets = self.scored(self.signals[:, : self.n_outputs])
        self.spread, self.known = spread_of(self.targets), ~np.isnan(self.targets)
        # The last disturbance's filters, which `Disturbance` keeps here.
        self.filters: dict[object, Array] = {}
        self.n_values = int(self.known.sum())
        self.has_gaps = self.n_values < self.known.size
        # Of each output's scored rows, those that are measured.
        self.share = np.maximum(self.known.sum(axis=0), 1) / max(len(self.known), 1)

    @cached_property
    def filled(self) -> "Batch":
        """This batch with straight lines across all gaps, to start from and never to score."""
        if not any(np.isnan(recording.y).any() for recording in self.recordings):
            return self
        complete = [
            Recording(r.u, filled(r.y, self.scaling.output_offset)) for r in self.recordings
        ]
        return Batch(
            complete, self.scaling, self.washout, self.memory, self.memory_of_error, self.n_forced
        )

    @cached_property
    def near_measurements(self) -> NDArray[np.bool_]:
        """The scored rows in which `filled` can be believed."""
        outputs = [recording.y for recording in self.recordings]
        longest = 3 * usual_interval(outputs) + 5
        missing = np.vstack([np.isnan(bridged(y, longest))[self.washout :] for y in outputs])
        near = missing.sum(axis=1) == 0
        return near if near.mean() > _ENOUGH_EXACT_ROWS else np.ones(len(near), bool)

    @cached_property
    def kept(self) -> Array:
        """For each row and output, the share of the model's own value that a run feeds back."""
        kept = np.zeros((len(self.signals), self.n_outputs))
        for first, _, stop in self.spans:
            kept[first + self.n_forced : stop] = self.memory_of_error
        return np.where(np.isnan(self.signals[:, : self.n_outputs]), 1.0, kept)

    @cached_property
    def running(self) -> NDArray[np.bool_]:
        """The rows that are not history."""
        running = np.zeros(len(self.signals), bool)
        for first, _, stop in self.spans:
            running[first:stop] = True
        return running

    def scored(self, rows: np.ndarray) -> np.ndarray:
        return rows.take(self.scored_rows, axis=0)

    def by_span(self, rows: np.ndarray) -> list[np.ndarray]:
        """Splits values on the scored rows into a view for each recording."""
        ends = accumulate((span.stop - span.free_from for span in self.spans), initial=0)
        return [rows[start:stop] for start, stop in pairwise(ends)]

    def free_run(self, network: Network) -> Array:
        """The simulated outputs on the scored rows."""
        return self.scored(self.rerun(self.new_run(network, keep_units=False), network).own)

    def new_run(self, network: Network, *, keep_units: bool = True) -> Run:
        """Allocates the arrays for runs of networks shaped like this one."""
        self._check(network)
        return Run.allocated(network, self.signals.copy(), keep_units)

    def rerun(self, run: Run, network: Network) -> Run:
        """Runs a network along all the rows, and overwrites the arrays of `run`."""
        return run.of(network, self.signals, self.kept, self._spans)

    def predicted(self, network: Network, steps: int) -> Array:
        """Predicts each output on the scored rows from those measured `steps` rows before."""
        system = NetworkSystem(network, self.signals.shape[1] - self.n_outputs)
        observer = Filter(system, Gains.forcing(system), self.washout)
        parts = (self.signals[first:stop] for first, _, stop in self.spans)
        return np.vstack([observer.predict_across_gaps(p, steps)[self.washout :] for p in parts])

    def errors(self, simulated: Array) -> Array:
        """Returns a run's errors: NaN where nothing was measured, and infinite where it is lost."""
        return np.where(np.isnan(simulated), np.inf, simulated) - self.targets

    def traces(self, network: Network, *, free: bool, rows: int = 16384) -> Iterator[Array]:
        """Yields blocks of [ψ; z] on the scored rows. Unless `free`, measurements drive them."""
        self._check(network)
        signals = self.signals if free else self.filled.signals
        kept = self.kept if free else np.zeros(self.kept.shape)
        fed = signals.copy()
        read = fed if free else signals
        for first, free_from, stop in self.spans:
            units = AT_REST
            for start in range(first, stop, rows):
                end = min(start + rows, stop)
                window = slice(start - self.memory, end)
                span = np.array([[self.memory, self.memory, end - window.start]], np.int64)
                run = Run.allocated(network, fed[window], keep_units=True)
                run.of(network, signals[window], kept[window], span, units)
                units = run.units[-1, : network.n_units]
                if (count := end - max(start, free_from)) > 0:
                    yield _trace(network, run.units[-count - 1 : -1], read[:end])

    def regression_rows(self, network: Network) -> NDArray[np.bool_]:
        """The scored rows whose output and output lags were measured, or failing that nearly so."""
        depth = network.output_depth
        complete = ~np.isnan(self.signals[:, : self.n_outputs]).any(axis=1)
        exact = self.scored(minimum_filter1d(complete, depth + 1, origin=depth // 2))
        return exact if exact.mean() > _ENOUGH_EXACT_ROWS else self.near_measurements

    def regression_blocks(self, network: Network) -> Iterator[Array]:
        """The pairs [ψ̂(k), y(k+1)] of Algorithm 1, a row each."""
        rows = self.regression_rows(network) if self.has_gaps else None
        for block in self.traces(network, free=False):
            if rows is not None:
                block, rows = block[rows[: len(block)]], rows[len(block) :]
            if len(block):
                yield block

    def regression(self, network: Network) -> Array:
        blocks = list(self.regression_blocks(network))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _check(self, network: Network) -> None:
        if network.memory > self.memory:
            raise ValueError("the batch holds less history than the network reads")


def _trace(network: Network, units: Array, signals: Array) -> Array:
    """Returns [ψ; z] in the last rows of `signals`, before each of which these were the `units`."""
    end = len(signals)
    past = {
        lag: signals[end - len(units) - lag.delay : end - lag.delay, lag.signal]
        for lag in network.lags
    }
    columns = [*network.regressor_values(past), np.ones(len(units))]
    return np.hstack(
        [
            units[:, : network.n_units],
            np.transpose(columns),
            signals[-len(units) :, : network.n_outputs],
        ]
    )
