"""From the search's classes to one model: a tournament a level, then the finishing steps."""

import math
from collections.abc import Iterator
from dataclasses import replace

from narxsearch.refine.choice_of_criterion import reconsidered
from narxsearch.refine.evidence import Evidence
from narxsearch.refine.judging import (
    best_linear,
    choose,
    honest_errors,
    independent_errors,
    ranked,
    team_merit,
    team_size,
)
from narxsearch.refine.last_fit import distil, refit
from narxsearch.refine.records import Candidate, Refinement, Selection
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import Settings, default_work
from narxsearch.refine.size import sized
from narxsearch.refine.starts import StartSpace
from narxsearch.refine.tournament import Tournament
from narxsearch.runtime.session import Budget, Stopped
from narxsearch.training.checkpoint import Checkpoint
from narxsearch.training.training_data import Split

# Each takes the selection, and returns it or a better one.
_FINISHING_STEPS = (refit, distil)
# The share of a timeout at which the tournaments end, leaving time for those.
_TOURNAMENTS_END = 0.72
_PROMOTED = 4
# After the least share of the usual budget, a tournament ends if the latest share of its work has
# gained less than this, beyond a multiple of the held-out error's standard error.
_LEAST_SHARE, _LATEST_SHARE, _LEAST_GAIN, _LUCK = 0.4, 0.4, 0.02, 0.7


def refine(roster: Roster, selections: Iterator[Selection]) -> Refinement:
    """If it is stopped, the selection so far comes back."""
    latest, stopped = None, None
    try:
        for selection in selections:
            latest = selection
        roster.prune(roster.candidates)
    except Stopped as reason:
        stopped = str(reason)
    return Refinement(latest, roster.stages, roster.candidates, stopped)


def tournaments(
    roster: Roster,
    starts: StartSpace,
    settings: Settings,
    stored: dict[Split, Checkpoint],
    evidence: Evidence | None,
) -> Iterator[Selection]:
    data, effort = roster.data, settings.refine.effort
    promoted: list[Candidate] = []
    earlier: list[Candidate] = []
    for level, folds in enumerate(data.levels):
        roster.begin_stage(f"refinement on {len(folds[-1].train.targets):,} samples")
        tournament = Tournament(roster, starts, level, _budget(roster, level, effort))
        tournament.open(promoted, stored)
        pool, selection = tournament.pool, None
        for members in _rounds(tournament, _LEAST_SHARE / min(effort, 1)):
            own = sorted((c for c in pool if c.split == members[-1].split), key=lambda c: c.merit)
            yield (selection := Selection(members[-1], members, own + earlier))
        if selection is None:
            return
        leaders = ranked(pool, 0)[: max(_PROMOTED // (level + 1), 2)]
        promoted = list(dict.fromkeys(leaders + best_linear(pool, folds)))
        earlier = selection.runners_up
        is_last = level == len(data.levels) - 1
        roster.end_stage(selection.best, selection.members if is_last else promoted)
    assert selection is not None
    errors = honest_errors(selection.members, pool, folds, team_size(data))
    yield (selection := replace(selection, held_out_errors=errors))
    for step in _FINISHING_STEPS:
        yield (selection := step(roster, selection))
    if evidence is not None:
        yield (selection := reconsidered(roster, selection, evidence, starts))
    yield sized(roster, selection, evidence, settings)


def _budget(roster: Roster, level: int, effort: float) -> Budget:
    session, n_levels = roster.session, len(roster.data.levels)
    left = roster.deadline(_TOURNAMENTS_END) - session.seconds
    work = default_work(roster.data.n_samples) * effort / n_levels
    return Budget(work, session.seconds + left / (n_levels - level))


def _rounds(tournament: Tournament, least: float) -> Iterator[list[Candidate]]:
    """Those chosen after each round. It spends at `least` this share of its budget."""
    roster, history = tournament.roster, []
    while members := choose(tournament.pool, tournament.folds, team_size(roster.data)):
        yield members
        best, progress = members[-1], tournament.progress()
        done = (tournament.level + min(progress, 1)) / len(roster.data.levels)
        roster.report_leader(best, done)
        history.append((progress, team_merit(members)))
        untimed = tournament.budget.until == math.inf
        if (
            progress >= 1
            or (untimed and progress >= least and _has_levelled_off(history, members, tournament))
            or not tournament.play_round()
        ):
            return


def _has_levelled_off(
    history: list[tuple[float, float]], members: list[Candidate], tournament: Tournament
) -> bool:
    """Whether the latest work gained no more than luck. More would fit the held-out noise."""
    progress, merit = history[-1]
    earlier = [old for then, old in history if then <= (1 - _LATEST_SHARE) * progress]
    if not earlier:
        return False
    luck = _LUCK / independent_errors(members, tournament.folds) ** 0.5
    return merit > earlier[-1] * (1 - _LEAST_GAIN - luck)
