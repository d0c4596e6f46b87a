"""The result of `start_from`: that of the unchanged model, of its update or of a fresh fit."""

from dataclasses import replace

import numpy as np

from narxsearch.data.notes import Note
from narxsearch.data.splits import estimation_data
from narxsearch.model.model import Model
from narxsearch.optimize.certificates import certify
from narxsearch.problem.checks import first_fault
from narxsearch.problem.known import DISOBEYS
from narxsearch.refine.finish.final_model import shown_errors
from narxsearch.refine.update.competition import (
    FRESH,
    UNCHANGED,
    UPDATE,
    Competition,
    Entrant,
    compete,
)
from narxsearch.result import SearchResult
from narxsearch.setup import Setup

_TITLES = {UNCHANGED: "the unchanged model", UPDATE: "the update", FRESH: "a fresh fit"}


def winner_of(
    setup: Setup, update: SearchResult, fresh: SearchResult | None, finished: Model | None = None
) -> SearchResult:
    """Returns the winner's result. `finished` is its model, as an earlier run has stored it."""
    parent = setup.parent
    assert parent is not None
    held_out = [
        recording
        for fold in update.data.levels[-1]
        for recording in (fold.validation.recordings if fold.validation else ())
    ]
    washout = setup.dataset.washout
    results = {UPDATE: update} | ({FRESH: fresh} if fresh and not fresh.stopped else {})
    with np.errstate(all="ignore"):
        fault = first_fault(update.data, parent.network) if update.is_network else ""
        if fault != DISOBEYS and not (setup.settings.certified and not certify(parent)):
            whole = estimation_data(setup.dataset)
            own = max(min(parent.washout, min(map(len, whole)) // 2), washout)
            errors = shown_errors(parent, whole, update.data.criterion.horizon, own)
            kept = replace(
                update,
                model=parent,
                held_out_errors=errors,
                fault=fault,
                front=[],
                ancestry=[],
                notes=list(setup.notes),
            )
            results = {UNCHANGED: kept} | results
        entrants = {
            name: Entrant(result.model, result.held_out_errors, result.data.criterion.horizon)
            for name, result in results.items()
        }
        # A model whose errors are still within its band is as good as it ever was.
        check = setup.check
        has_changed = check is not None and not (check.holds or check.error_ratios.max() < 1)
        competition = compete(parent, entrants, held_out, washout, has_changed)
    result = results[competition.winner]
    if fresh is not None and result is not fresh:
        # What was searched, and is on record, stays that of the fresh fit.
        result = replace(
            result,
            classes=fresh.classes,
            candidates=fresh.candidates,
            ancestry=[],
            front=[],
            seconds=update.seconds + fresh.seconds,
            stopped=fresh.stopped,
        )
    is_same = finished is not None and finished.model_class == result.model.model_class
    return replace(
        result,
        model=finished if finished and is_same else result.model,
        parent=parent,
        competition=competition,
        notes=[_describe(competition), *result.notes],
    )


def _describe(competition: Competition) -> Note:
    scores = competition.scores
    winner = scores[competition.winner]
    errors = ", ".join(f"{100 * s.error:.3g}% for {_TITLES[name]}" for name, s in scores.items())
    text = (
        f"The result is {_TITLES[competition.winner]}. On held-out rows of the new log, the error "
        f"as a share of the output's spread is {errors}."
    )
    better = [name for name, score in scores.items() if score.error < winner.error]
    if any(scores[name].total > winner.total for name in better):
        text += " A rival fits this log better, but is less sure where the log is silent."
    elif better:
        text += " A difference of this size may be due to chance."
    return Note("update_winner", text)
