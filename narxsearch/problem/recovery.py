"""How well a model recovers after its inputs have been beyond their training range.

A network can have a second, false equilibrium that no run on the record reaches. One excursion of
the inputs then spoils all the rest of a simulation.
"""

import numpy as np

from narxsearch.data.record import Recording
from narxsearch.model.network import Network
from narxsearch.problem.training_set import TrainingSet

_RUNS = 16
# An excursion takes each input this multiple of the way from its mean to one end of its range.
_REACH = 1.5
_LONGEST_EXCURSION = 200
# The time to recover, as a multiple of the excursion's length.
_RECOVERY = 4


class Excursions:
    """Runs on the real inputs, of which the first stretch is replaced by an excursion."""

    def __init__(self, training_set: TrainingSet) -> None:
        washout = training_set.washout
        recordings = training_set.train.filled.recordings
        longest = max(recordings, key=len)
        self._length = min((len(longest) - washout) // (1 + _RECOVERY), _LONGEST_EXCURSION)
        usual = longest[: washout + (1 + _RECOVERY) * self._length]
        inputs = np.vstack([recording.u for recording in recordings])
        mean = inputs.mean(axis=0)
        ends = mean + _REACH * (np.array([inputs.min(axis=0), inputs.max(axis=0)]) - mean)
        rng = np.random.default_rng(training_set.seed)
        runs = [usual]
        for is_low in rng.random((_RUNS, len(mean))) < 0.5:
            u = usual.u.copy()
            u[washout : washout + self._length] = np.where(is_low, *ends)
            runs.append(Recording(u, usual.y))
        self._batch = training_set.batch(runs) if self._length else None
        self._spread = training_set.spread

    def recovers_like(self, network: Network, reference: Network) -> bool:
        """Whether excursions leave it not much further off than they leave the `reference`.

        A slow or integrating plant rightly keeps some of an excursion, so no fixed limit would do.
        """
        return self.lasting_change(network) <= 2 * self.lasting_change(reference) + 1

    def lasting_change(self, network: Network) -> float:
        """The most that an excursion still changes the end of a run, in spreads of the output."""
        if self._batch is None:
            return 0.0
        runs = np.array(self._batch.by_span(self._batch.free_run(network)))[:, -self._length :]
        with np.errstate(all="ignore"):
            changes = np.sqrt(np.mean((runs[1:] - runs[0]) ** 2, axis=1)) / self._spread
        return float(np.nan_to_num(changes, nan=np.inf).max())
