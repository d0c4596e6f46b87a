"""Deciding whether the selected model should follow a drifting level."""

from dataclasses import replace

import numpy as np

from narxsearch.model.network import Network
from narxsearch.refine.judging import gain, held_out_errors
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.roster import Roster
from narxsearch.training.drift import with_offset_units
from narxsearch.training.refinement import scored

# Runs start at this many points of the validation data, since one washout may be lucky.
_STARTS = 4
_LEAST_GAIN = 0.05


def follow_drift(roster: Roster, selection: Selection) -> Selection:
    """Add offset units if they help on the validation data.

    Other folds cannot tell: trained on both sides of what they hold out, they see no drift.
    """
    data, dataset = roster.data, roster.data.dataset
    sizes, parent = (dataset.washout, data.n_samples), selection.best
    checkpoint = with_offset_units(parent.checkpoint, *sizes)
    if not roster.space.fits(checkpoint.model_class):
        return selection

    def extended(candidate: Candidate) -> Network:
        return with_offset_units(candidate.checkpoint, *sizes).network

    runs = [
        recording[(len(recording) - dataset.washout) * start // (2 * _STARTS) :]
        for recording in dataset.validation
        for start in range(_STARTS)
    ]
    problem, leader = data.problem(dataset.train, runs), selection.members[-1]
    before = held_out_errors(problem, leader.checkpoint.network)
    if not gain([held_out_errors(problem, extended(leader))], [before], problem) > _LEAST_GAIN:
        return selection
    roster.begin_stage("offset units")
    checkpoint = scored(data[parent.split], checkpoint)
    checkpoint = replace(checkpoint, curve=(checkpoint.validation.rmse,))
    best = roster.add("offsets", parent.label, parent.split, checkpoint)
    roster.end_stage(best)
    errors = [held_out_errors(data[member.split], extended(member)) for member in selection.members]
    return replace(selection, best=best, held_out_errors=np.concatenate(errors))
