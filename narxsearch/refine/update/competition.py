"""The choice between the unchanged model, its update and a fresh fit.

Each is judged by its held-out error on the new log, and by how far it moves where that log is
silent. The move is measured on random steps over the stored model's whole range.
"""

import warnings
from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.input_signals import steps
from narxsearch.data.record import Array, Recording
from narxsearch.model.bands import COVERAGE, independent_samples, normal_quantile
from narxsearch.model.model import Model
from narxsearch.refine.finish.final_model import shown_errors
from narxsearch.thresholds import WORTHWHILE, gains_enough

UNCHANGED, UPDATE, FRESH = "unchanged", "update", "fresh"
# The random steps are so many runs, each of which lasts so many settling times.
_RUNS = 6
_SETTLINGS = 5
_SETTLING_SAMPLES = (20, 400)
# A move that the log shows is borne out elsewhere, up to this multiple of it.
_BORNE_OUT = 2.0


class Entrant(NamedTuple):
    """A model in the competition.

    Attributes:
        held_out_errors: Its errors on rows that it was not fitted to, in the data's units.
        horizon: The samples ahead that those are for, unless they are of the free run.
    """

    model: Model
    held_out_errors: Array
    horizon: int | None


class Score(NamedTuple):
    """An entrant's held-out error, and its move where the log is silent.

    Both are shares of the stored model's output spreads.
    """

    error: float
    move: float

    @property
    def total(self) -> float:
        return float(np.hypot(self.error, self.move))


class Competition(NamedTuple):
    """The `winner` among the `scores`, and whether a check found that the plant `has_changed`."""

    winner: str
    scores: dict[str, Score]
    has_changed: bool


def compete(
    parent: Model,
    entrants: dict[str, Entrant],
    recordings: list[Recording],
    washout: int,
    has_changed: bool,
) -> Competition:
    """Scores the entrants on `recordings`, which are the parts that were held out in turn."""
    horizon = max(each.horizon or 0 for each in entrants.values()) or None
    scale = parent.scaling.output_scale
    errors = {
        name: shown_errors(each.model, recordings, horizon, washout)
        for name, each in entrants.items()
    }
    # Once the plant has changed, its update is the best guess of what the log does not show.
    reference = UPDATE if has_changed or UNCHANGED not in entrants else UNCHANGED
    probes = _probes(parent, horizon)
    expected = [_run(entrants[reference].model, probe) for probe in probes]
    allowed = _unsure_of(entrants[reference].model, probes, expected) / scale
    # An integrator's run outgrows its log, and so do the distances between two of them.
    sizes = np.maximum(np.mean([run.std(axis=0) for run in expected], axis=0), scale)
    scores = {}
    for name, (model, held_out, own_horizon) in entrants.items():
        fitted = shown_errors(model, recordings, own_horizon, washout)
        optimism = np.fmax(rms_of(held_out) / rms_of(fitted), 1)
        error = rms_of(errors[name]) * optimism / scale
        seen = rms_of(errors[name] - errors[reference]) / scale
        moves = [_run(model, probe) - run for probe, run in zip(probes, expected, strict=True)]
        move = rms_of(np.nan_to_num(np.vstack(moves), nan=np.inf)) / sizes
        unseen = np.maximum(move**2 - (_BORNE_OUT * seen) ** 2 - allowed**2, 0)
        unseen *= name not in (reference, UNCHANGED)
        sums = np.nan_to_num([np.mean(error**2), np.mean(unseen)], nan=np.inf, posinf=np.inf)
        scores[name] = Score(*np.sqrt(sums).tolist())
    winner = min(scores, key=lambda name: scores[name].total)
    if UNCHANGED in scores and not has_changed:
        # Twice the standard error of the logarithm of an RMSE, as there are two rivals.
        luck = np.exp(np.sqrt(2 / independent_samples(errors[UNCHANGED] / scale)))
        if not gains_enough(scores[UNCHANGED].total, luck * scores[winner].total, WORTHWHILE):
            winner = UNCHANGED
    return Competition(winner, scores, has_changed)


def _probes(parent: Model, horizon: int | None) -> list[Recording]:
    """Returns random steps over the model's range, each after a washout at its mean outputs."""
    rng = np.random.default_rng(0)
    n_inputs = len(parent.signals.inputs)
    start = np.tile(parent.scaling.output_offset, (parent.washout, 1))
    if not n_inputs:
        return [Recording(np.empty((2 * parent.washout + 1, 0)), start)]
    experiments = parent.experiments
    settling = np.clip(parent.responses.settling_samples(), *_SETTLING_SAMPLES)
    length = int(_SETTLINGS * (horizon or settling))
    probes = []
    for _ in range(_RUNS):
        shares = steps(length, n_inputs, length / _SETTLINGS, rng)
        shares = np.where(experiments.is_switch, 0, shares)
        rest = np.tile(experiments.usual, (parent.washout, 1))
        scaled = np.vstack([rest, experiments.low + shares * (experiments.high - experiments.low)])
        probes.append(Recording(parent.scaling.restore_inputs(scaled), start))
    return probes


def _run(model: Model, probe: Recording) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return model.conventions.limited(model.continuous.simulate(probe.u, probe.y))


def _unsure_of(model: Model, probes: list[Recording], runs: list[Array]) -> Array:
    """Returns the standard deviation by which a model's band widens on the probes."""
    if model.band is None:
        return np.zeros(len(model.signals.outputs))
    pairs = zip(probes, runs, strict=True)
    widths = np.vstack([model.half_widths(probe.u, run, COVERAGE) for probe, run in pairs])
    further = rms_of(widths) ** 2 - widths.min(axis=0) ** 2
    return np.sqrt(np.nan_to_num(further).clip(0)) / normal_quantile(COVERAGE)
