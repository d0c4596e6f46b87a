"""The choice between the unchanged model, its update and a fresh fit.

Each is judged by its held-out error on the new log, and by how far it moves where that log is
silent. The move is measured on random steps over the stored model's whole range.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.model.bands import (
    COVERAGE,
    ONE_SIGMA,
    half_width,
    independent_samples,
    normal_quantile,
)
from narxsearch.model.model import Model
from narxsearch.model.network_system import NetworkSystem
from narxsearch.refine.finish.final_model import shown_errors
from narxsearch.refine.update.old_range import random_steps, runs_on, unsupported_move
from narxsearch.thresholds import WORTHWHILE

UNCHANGED, UPDATE, FRESH = "unchanged", "update", "fresh"
# An update that fits the log worse than a fresh fit has the wrong structure, and is far worse
# elsewhere. Its variance there grows with this power of the ratio of their errors.
_MISFIT_POWER = 3
# A log whose inputs hardly move still counts as covering this share of the old range.
_LEAST_SHARE = 0.1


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
    tests = random_steps(parent, horizon)
    shown, runs, ratios, errors, widenings = {}, {}, {}, {}, {}
    for name, (model, held_out, own_horizon) in entrants.items():
        shown[name] = shown_errors(model, recordings, horizon, washout) / scale
        fitted = rms_of(shown_errors(model, recordings, own_horizon, washout))
        own_error = rms_of(held_out)
        if name != UNCHANGED and own_horizon is None and isinstance(model.system, NetworkSystem):
            # The folds' runs start without the observer, which costs a slow model far more.
            forced = rms_of(shown_errors(replace(model, gains=None), recordings, None, washout))
            own_error = np.sqrt(np.maximum(own_error**2 - np.fmax(forced**2 - fitted**2, 0), 0))
        # The ratio carries an error over to a common horizon. Only the parent has fitted no row.
        ratios[name] = np.fmax(own_error / fitted, float(name != UNCHANGED))
        errors[name] = rms_of(shown[name]) * ratios[name]
        own = runs_on(model, tests)
        runs[name] = own / scale
        widenings[name] = _widening(model, tests, own) / scale

    # Under feedback, say, a fresh fit may follow the log closely and yet know nothing of the plant.
    is_blind = FRESH in entrants and _determines_less(entrants[FRESH].model, parent)

    def unsupported(name: str, other: str, share: float = 1.0) -> Array:
        seen = share * rms_of(shown[name] - shown[other]) * (name != FRESH or not is_blind)
        return unsupported_move(runs[name], runs[other], seen)

    moves = dict.fromkeys(entrants, 0 * scale)
    margins = dict.fromkeys(entrants, 1.0)
    if UNCHANGED in entrants and not has_changed:
        covered = _share_of_range(parent, recordings)
        n_held_out = max(map(len, recordings)) - washout
        # A short or narrow log favours a rival, since it shows little of what that has spoilt.
        advantage = _advantage(parent, n_held_out, covered, widenings[UNCHANGED])
        for name in entrants.keys() - {UNCHANGED}:
            margins[name] = advantage * _chance(shown[UNCHANGED]) / (1 - WORTHWHILE)
            # The parent's error in one part of the range says little of the rest.
            move = unsupported(name, UNCHANGED, min(covered, 1))
            moves[name] = np.fmax(move - widenings[UNCHANGED] ** 2, 0)
    elif FRESH in entrants:
        # An update is less free than a fresh fit, so it loses no more on new rows. Its folds may
        # say otherwise, since a short log's washout does not start a slow model well.
        errors[UPDATE] = np.fmin(errors[UPDATE], rms_of(shown[UPDATE]) * ratios[FRESH])
        # Where these two part, either may be wrong. They share the distance by their variances.
        misfit = np.fmax(errors[UPDATE] / errors[FRESH], 1) ** _MISFIT_POWER
        variances = misfit * errors[UPDATE] ** 2, errors[FRESH] ** 2 + widenings[FRESH] ** 2
        share = np.nan_to_num(variances[0] / sum(variances), nan=0.5) * (not is_blind)
        distance = unsupported(FRESH, UPDATE)
        moves |= {UPDATE: share * distance, FRESH: (1 - share) * distance}
        # Nor is the old model of a changed plant any surer there.
        moves |= dict.fromkeys(
            entrants.keys() & {UNCHANGED}, np.minimum(moves[UPDATE], moves[FRESH])
        )
    scores = {name: Score(_size(errors[name] ** 2), _size(moves[name])) for name in entrants}
    winner = min(scores, key=lambda name: margins[name] * scores[name].total)
    if winner == FRESH and has_changed:
        # The update also has what the old log showed, so it wins where chance could decide.
        margin = _chance_of_fresh(parent, entrants[FRESH])
        winner = UPDATE if scores[UPDATE].total < margin * scores[FRESH].total else FRESH
    return Competition(winner, scores, has_changed)


def _determines_less(model: Model, parent: Model) -> bool:
    """Whether the model leaves open an effect that the parent had determined."""
    if not parent.signals.inputs:
        return False
    new, old = (m.responses.table(COVERAGE, only_middle=True).determined for m in (model, parent))
    return bool((old & ~new).any())


def _size(squares: Array) -> float:
    return float(np.sqrt(np.nan_to_num(np.mean(squares), nan=np.inf, posinf=np.inf)))


def _chance(errors: Array) -> float:
    """Returns the factor that is twice the standard error of the logarithm of their RMSE."""
    return float(np.exp(np.sqrt(2 / independent_samples(errors))))


def _usual_error(model: Model) -> Array | None:
    """Returns the standard deviation of each scaled output's error, if the model has a band."""
    if model.band is None:
        return None
    return half_width(model.band, ONE_SIGMA) / model.scaling.output_scale


def _chance_of_fresh(parent: Model, fresh: Entrant) -> float:
    """Returns the factor by which a fresh fit may beat an update, and be no better.

    An error below the parent's usual one suggests that it has fitted a slow disturbance. The new
    log may simply be the quieter one, though, so this adds at most twice the sampling error.
    """
    chance = _chance(fresh.held_out_errors)
    if (usual := _usual_error(parent)) is None or fresh.horizon:
        return chance
    own = rms_of(fresh.held_out_errors) / parent.scaling.output_scale
    return chance * float(np.clip(_size(usual**2) / max(_size(own**2), 1e-300), 1, chance**2))


def _share_of_range(parent: Model, recordings: list[Recording]) -> float:
    """Returns the range of these recordings' inputs, as a share of the parent's."""
    if parent.domain is None or not parent.signals.inputs:
        return 1.0
    inputs = parent.scaling.inputs(np.vstack([recording.u for recording in recordings]))
    spans = parent.experiments.high - parent.experiments.low
    return max(float(np.ptp(inputs, axis=0).sum() / (spans.sum() or 1)), _LEAST_SHARE)


def _advantage(parent: Model, n_held_out: int, covered: float, widening: Array) -> float:
    """Returns how many times as well the parent's log has told a gain as the new one can, or 1.

    A gain's error falls with the root of the rows, and with the share of the range that is
    `covered`. The parent's log counts for less as its band widens on random steps.
    """
    before = (parent.domain.horizon or 0) - parent.washout if parent.domain else 0
    advantage = (max(before, 0) / n_held_out) ** 0.5 / covered
    if (usual := _usual_error(parent)) is not None:
        advantage /= _size(1 + (widening / usual) ** 2)
    return max(advantage, 1)


def _widening(model: Model, tests: list[Recording], runs: Array) -> Array:
    """Returns the standard deviation by which a model's band widens on these runs."""
    if model.band is None:
        return np.zeros(len(model.signals.outputs))
    pairs = zip(tests, runs, strict=True)
    widths = np.vstack([model.half_widths(test.u, run, COVERAGE) for test, run in pairs])
    further = np.mean(widths**2, axis=0) - half_width(model.band, COVERAGE) ** 2
    return np.sqrt(np.nan_to_num(further, nan=np.inf).clip(0, 1e100)) / normal_quantile(COVERAGE)
