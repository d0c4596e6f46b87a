"""From the search's classes to one model: a tournament a level, then the finishing steps."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from narxsearch.refine.judging import best_linear, choose, held_out_errors, with_units
from narxsearch.refine.last_fit import distil, refit
from narxsearch.refine.offsets import follow_drift
from narxsearch.refine.records import Candidate, Refinement, Selection
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import Refine
from narxsearch.refine.starts import StartSpace
from narxsearch.refine.tournament import Budget, Tournament
from narxsearch.runtime.session import Stopped
from narxsearch.search.records import ClassSearch

# Each takes the selection, and returns it or a better one.
_FINISHING_STEPS = (refit, distil, follow_drift)
# The share of a timeout at which the tournaments end, leaving time for those.
_TOURNAMENTS_END = 0.88
_PROMOTED = 4


def default_work(n_samples: int) -> float:
    """Nominal core-seconds of refinement when there is no timeout."""
    return min(30 * (n_samples / 1000) ** 0.4, 300)


def refine(roster: Roster, classes: ClassSearch, settings: Refine) -> Refinement:
    """If it is stopped, the selection so far comes back."""
    latest, stopped = None, None
    try:
        for selection in _selections(roster, classes, settings):
            latest = selection
    except Stopped as reason:
        stopped = str(reason)
    return Refinement(latest, roster.stages, stopped)


def _selections(roster: Roster, classes: ClassSearch, settings: Refine) -> Iterator[Selection]:
    data = roster.data
    promoted: list[Candidate] = []
    earlier: list[Candidate] = []
    for level, folds in enumerate(data.levels):
        starts = StartSpace(classes, folds[0].train.targets.size, settings.max_units)
        tournament = Tournament(roster, starts, level, _budget(roster, level, settings.effort))
        tournament.open(promoted)
        pool, selection = tournament.pool, None
        for members in _rounds(tournament):
            own = sorted((c for c in pool if c.split == members[-1].split), key=lambda c: c.merit)
            yield (selection := Selection(members[-1], members, own + earlier))
        if selection is None:
            return
        roster.end_stage(f"refinement on {len(folds[-1].train.targets):,} samples", selection.best)
        leaders = with_units(pool)[: max(_PROMOTED // (level + 1), 2)]
        promoted, earlier = leaders + best_linear(pool, folds), selection.runners_up
    assert selection is not None
    errors = [held_out_errors(data[c.split], c.checkpoint.network) for c in selection.members]
    yield (selection := replace(selection, held_out_errors=np.concatenate(errors)))
    for step in _FINISHING_STEPS:
        yield (selection := step(roster, selection))


def _budget(roster: Roster, level: int, effort: float) -> Budget:
    session, n_levels = roster.session, len(roster.data.levels)
    left = session.timeout * _TOURNAMENTS_END - session.seconds
    work = default_work(roster.data.n_samples) * effort / n_levels if left == math.inf else math.inf
    return Budget(work, session.seconds + left / (n_levels - level))


def _rounds(tournament: Tournament) -> Iterator[list[Candidate]]:
    """Those chosen after each round."""
    roster = tournament.roster
    while members := choose(tournament.pool, tournament.folds):
        yield members
        best, progress = members[-1], tournament.progress()
        roster.report_progress(
            (tournament.level + min(progress, 1)) / len(roster.data.levels), best
        )
        plainly_linear = progress > 0.5 and best.checkpoint.network.n_units == 0
        untimed = tournament.budget.until == math.inf
        if progress >= 1 or (plainly_linear and untimed) or not tournament.play_round():
            return
