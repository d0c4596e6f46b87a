"""From the search's classes to one model: a tournament a level, then the finishing steps."""

import math
from collections.abc import Iterator
from dataclasses import replace

from narxsearch.optimize.costs import default_work
from narxsearch.problem.training_data import Split
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.finish.last_fit import distil, refit
from narxsearch.refine.finish.prediction_error import by_prediction_error
from narxsearch.refine.finish.size import sized
from narxsearch.refine.records import Candidate, Refinement, Selection
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.tournament.judging import (
    best_linear,
    choose,
    ensemble_error,
    independent_errors,
    members_per_fold,
    ranked,
    unselected_errors,
)
from narxsearch.refine.tournament.tournament import Tournament
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.runtime.session import Budget, Stopped
from narxsearch.settings import Settings
from narxsearch.thresholds import WORTHWHILE, gains_enough

# Each takes the selection, and returns it or a better one.
_FINISHING_STEPS = (refit, distil)
# The share of a timeout at which the tournaments end, leaving time for those.
_TOURNAMENTS_END = 0.72
_PROMOTED = 4
# After this share of the usual budget, a tournament ends once that share of its work, the latest,
# has not been worthwhile.
_LEAST_SHARE = 0.4


def refine(trainer: CandidateTrainer, selections: Iterator[Selection]) -> Refinement:
    """Runs `selections` to their end. If the search is stopped, the latest comes back."""
    latest = None
    stopped = None
    try:
        for selection in selections:
            latest = selection
        trainer.drop(trainer.candidates)
    except Stopped as reason:
        stopped = str(reason)
    return Refinement(latest, trainer.stages, trainer.candidates, stopped)


def tournaments(
    trainer: CandidateTrainer,
    starts: StartSpace,
    settings: Settings,
    stored: dict[Split, Checkpoint],
    evidence: Evidence | None,
) -> Iterator[Selection]:
    """Runs every stage, and yields the selection each time that it may have changed."""
    data = trainer.data
    effort = settings.refine.effort
    promoted: list[Candidate] = []
    earlier: list[Candidate] = []
    for level, folds in enumerate(data.levels):
        trainer.begin_stage(f"refinement on {len(folds[-1].train.targets):,} samples")
        tournament = Tournament(trainer, starts, level, _budget(trainer, level, effort))
        tournament.open(promoted, stored)
        pool = tournament.pool
        selection = None
        for members in _rounds(tournament, _LEAST_SHARE / min(effort, 1)):
            own = sorted(
                (c for c in pool if c.split == members[-1].split), key=lambda c: c.penalised_error
            )
            yield (selection := Selection(members[-1], members, own + earlier))
        if selection is None:
            return
        leaders = ranked(pool, 0)[: max(_PROMOTED // (level + 1), 2)]
        promoted = list(dict.fromkeys(leaders + best_linear(pool, folds)))
        earlier = selection.runners_up
        is_last = level == len(data.levels) - 1
        trainer.end_stage(selection.best, selection.members if is_last else promoted)
    assert selection is not None
    errors = unselected_errors(selection.members, pool, folds, members_per_fold(data))
    yield (selection := replace(selection, held_out_errors=errors))
    for step in _FINISHING_STEPS:
        yield (selection := step(trainer, selection))
    if evidence is not None:
        yield (selection := by_prediction_error(trainer, selection, evidence, starts))
    yield sized(trainer, selection, evidence, settings)


def _budget(trainer: CandidateTrainer, level: int, effort: float) -> Budget:
    session = trainer.session
    n_levels = len(trainer.data.levels)
    left = trainer.deadline(_TOURNAMENTS_END) - session.seconds
    work = default_work(trainer.data.n_samples) * effort / n_levels
    return Budget(work, session.seconds + left / (n_levels - level))


def _rounds(tournament: Tournament, least: float) -> Iterator[list[Candidate]]:
    """Yields those chosen after each round. It spends at `least` this share of its budget."""
    trainer = tournament.trainer
    history = []
    while members := choose(tournament.pool, tournament.folds, members_per_fold(trainer.data)):
        yield members
        best = members[-1]
        progress = tournament.progress()
        done = (tournament.level + min(progress, 1)) / len(trainer.data.levels)
        trainer.report_leader(best, done)
        history.append((progress, ensemble_error(members)))
        untimed = tournament.budget.until == math.inf
        if (
            progress >= 1
            or (untimed and progress >= least and _has_plateaued(history, members, tournament))
            or not tournament.play_round()
        ):
            return


def _has_plateaued(
    history: list[tuple[float, float]], members: list[Candidate], tournament: Tournament
) -> bool:
    """Whether the latest work gained no more than luck. More would fit the held-out noise."""
    progress, penalised_error = history[-1]
    earlier = [old for then, old in history if then <= (1 - _LEAST_SHARE) * progress]
    if not earlier:
        return False
    n_independent = independent_errors(members, tournament.folds)
    return not gains_enough(earlier[-1], penalised_error, WORTHWHILE, n_independent)
