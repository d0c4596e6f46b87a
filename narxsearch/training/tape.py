"""Scaled recordings laid end to end, as the kernels read them."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array, Recording
from narxsearch.data.scaling import Scaling
from narxsearch.model.network import Network
from narxsearch.model.simulation import Simulator, with_history


class Span(NamedTuple):
    """One recording's rows: the washout is [first, free_from), the scored rows follow."""

    first: int
    free_from: int
    stop: int


class Tape:
    def __init__(
        self, recordings: list[Recording], scaling: Scaling, washout: int, memory: int
    ) -> None:
        self.memory = memory
        self.spans: list[Span] = []
        pieces, stop = [], 0
        for recording in recordings:
            rows = np.hstack([scaling.outputs(recording.y), scaling.inputs(recording.u)])
            pieces.append(with_history(rows, memory))
            first = stop + memory
            stop = first + len(rows)
            self.spans.append(Span(first, min(first + washout, stop), stop))
        self.signals = np.ascontiguousarray(np.concatenate(pieces))
        self._spans = np.array(self.spans, dtype=np.int64)
        self.n_outputs = len(scaling.output_scale)
        self.targets = self.scored_outputs(self.signals)
        self.spread = self.targets.std(axis=0)

    def scored_outputs(self, signals: Array) -> Array:
        return np.concatenate([signals[s.free_from : s.stop, : self.n_outputs] for s in self.spans])

    def by_span(self, rows: Array) -> list[Array]:
        """Views of values on the scored rows, one for each recording."""
        ends = accumulate((span.stop - span.free_from for span in self.spans), initial=0)
        return [rows[start:stop] for start, stop in pairwise(ends)]

    def free_run(self, network: Network) -> Array:
        """The simulated outputs on the scored rows."""
        return self._simulator(network).run_spans(self.signals, self._spans, len(self.targets))

    def traces(self, network: Network, *, free: bool, rows: int = 16384) -> Iterator[Array]:
        """Blocks of [ψ; z] on the scored rows; unless `free`, measured outputs drive them all."""
        simulator = self._simulator(network)
        signals = self.signals.copy() if free else self.signals
        for first, free_from, stop in self.spans:
            simulator.units[:] = 0
            simulator.run(signals, first, free_from, free_from)
            for start in range(free_from, stop, rows):
                end = min(start + rows, stop)
                trace = np.empty((end - start, network.weights.shape[1]))
                simulator.run(signals, start, start if free else end, end, trace)
                yield trace

    def regression(self, network: Network) -> Array:
        """The pairs [ψ̂(k), y(k+1)] of Algorithm 1, a row each."""
        blocks = list(self.traces(network, free=False))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _simulator(self, network: Network) -> Simulator:
        if network.memory > self.memory:
            raise ValueError("the tape holds less history than the network reads")
        return Simulator(network)
