"""Refinement in a journal of format 2 or 3, whose tasks are not today's.

It cannot be replayed. But each candidate that ended is a trial of the second study, and its
checkpoint is among the tasks' results, which is enough to put the two together again.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from optuna.distributions import json_to_distribution
from optuna.trial import TrialState

from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.refine.records import Candidate, Listener, Refinement, Selection, Stage, ancestry
from narxsearch.refine.tournament.judging import are_plain, members_per_fold, unselected_errors

# The stages that are no tournament, by how their candidates begin.
_STAGE_NAMES = {
    "update": "update",
    "refit": "last fit",
    "student": "ensemble",
    "box-jenkins": "prediction error",
    "pruning": "pruning",
}


class StoredRefinement:
    """What the `entries` of a journal, which are its lines, hold of refinement."""

    def __init__(self, entries: list[dict[str, Any]], data: TrainingData) -> None:
        self._data = data
        notes = {k: v for entry in entries for k, v in entry.get("system_attr", {}).items()}
        self._prunes = "search.degree" in notes.get("settings", ())
        self._ends = {int(k.split()[3]): v for k, v in notes.items() if k.startswith("end of ")}
        self._results = [
            _checkpoint(note["result"], data)
            for key, note in notes.items()
            if key.startswith("result of ") and note["result"]
        ]
        trials = [entry for entry in entries if entry.get("study_id") == 1]
        self._stages = sorted({int(trial["params"]["stage"]) for trial in trials})
        self._by_weights = {_weights_key(result): result for result in self._results}
        self._by_error = {result.validation.rmse: result for result in self._results}
        found = filter(None, map(self._candidate, trials))
        self.candidates = sorted(found, key=lambda candidate: candidate.number)
        self.last_stage = max([0, *self._stages, *self._ends])
        self.has_results = bool(self._results)

    @property
    def is_finished(self) -> bool:
        """Whether the last stage has ended, and no other would have followed it."""
        if self._prunes or not self._stages or self._stages[-1] not in self._ends:
            return False
        if self._name(self._stages[-1]) in _STAGE_NAMES.values():
            return True
        members = self._complete(self._stages[-1])
        has_last_fit = self._data.joined or not (len(members) == 1 or are_plain(members))
        return len(self._stages) == len(self._data.levels) and not has_last_fit

    def leaders(self) -> dict[Split, Checkpoint]:
        """Each fold's best with units. A result's error shows which fold it was judged on."""
        results = [r for r in self._results if r.network.n_units and r.fitting.stops_early]
        results.sort(key=lambda result: result.penalised_error)
        best = {}
        for level, folds in enumerate(self._data.levels):
            for fold, training_set in enumerate(folds):
                for result in results:
                    error = training_set.scores(result.network)[1].rmse
                    if error < math.inf and math.isclose(error, result.validation.rmse):
                        best[Split(level, fold)] = result
                        break
        return best

    def replay(self, listeners: Sequence[Listener]) -> list[Stage]:
        """Tells the listeners of every stage and candidate. Gives the stages that ended."""
        stages = []
        for number in self._stages:
            for listener in listeners:
                listener.on_stage_start(number, self._name(number))
                for candidate in self._of_stage(number):
                    listener.on_candidate(candidate)
            if number in self._ends:
                best = self._best(number)
                scores = self._data.own_split.scores(best.checkpoint.network)
                model = best.model(self._data)
                stages.append(Stage(number, self._name(number), model, *scores, self._ends[number]))
                for listener in listeners:
                    listener.on_leader(ancestry(best.label, self.candidates))
                    listener.on_stage(stages[-1])
        return stages

    def restore(self, listeners: Sequence[Listener]) -> Refinement:
        """A finished search's stages, candidates and selection, without any training."""
        judged = [c for c in self.candidates if c.held_out and c.state == "complete"]
        if not judged:
            return Refinement()
        members = [c for c in judged if c.stage == judged[-1].stage]
        pool = [c for c in self._of_stage(members[0].stage) if c.held_out]
        folds = self._data.levels[members[0].split.level]
        errors = unselected_errors(members, pool, folds, members_per_fold(self._data))
        others = [c for c in pool if c.split.fold == len(folds) - 1]
        others.sort(key=lambda candidate: candidate.penalised_error)
        selection = Selection(self._best(self._stages[-1]), members, others, errors)
        return Refinement(selection, self.replay(listeners), self.candidates)

    def _candidate(self, trial: dict[str, Any]) -> Candidate | None:
        """Restores a candidate, or returns None for one that an even earlier release trained."""
        params = trial["params"]
        key = trial["system_attrs"]["narxsearch"]["key"]
        curve = list(trial["intermediate_values"].values())
        split = JOINED
        # Its key names its first weights, which are its last unless it was in a tournament.
        checkpoint = self._by_weights.get(key.split()[-1])
        if "fold" in params:
            level = min(self._stages.index(int(params["stage"])), len(self._data.levels) - 1)
            split = Split(level, int(params["fold"]))
            if checkpoint is None or checkpoint.validation.rmse != trial["value"]:
                checkpoint = self._by_error.get(trial["value"])
        elif checkpoint is not None:
            train, validation = self._data.own_split.scores(checkpoint.network)
            checkpoint = replace(checkpoint, train=train, validation=validation)
        if checkpoint is None:
            return None
        starts = json_to_distribution(trial["distributions"]["start"])
        return Candidate(
            number=trial["user_attrs"]["candidate"],
            key=key,
            stage=int(params["stage"]),
            split=split,
            start=starts.to_external_repr(params["start"]),
            parent=trial["user_attrs"]["parent"],
            checkpoint=checkpoint,
            curve=curve,
            state="complete" if trial["state"] == TrialState.COMPLETE else "pruned",
            timestamp=datetime.fromisoformat(trial["datetime_start"]).timestamp(),
        )

    def _of_stage(self, stage: int) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.stage == stage]

    def _complete(self, stage: int) -> list[Candidate]:
        return [candidate for candidate in self._of_stage(stage) if candidate.state == "complete"]

    def _best(self, stage: int) -> Candidate:
        """Returns a stage's best candidate, or the previous stage's if it kept none."""
        kept = (c for c in self.candidates if c.stage <= stage and c.state == "complete")
        return min(kept, key=lambda c: (-c.stage, c.held_out, -c.split.fold, c.penalised_error))

    def _name(self, stage: int) -> str:
        for candidate in self._of_stage(stage):
            if candidate.start in _STAGE_NAMES:
                return _STAGE_NAMES[candidate.start]
        folds = self._data.levels[min(self._stages.index(stage), len(self._data.levels) - 1)]
        return f"refinement on {len(folds[-1].train.targets):,} samples"


def _checkpoint(result: dict[str, Any], data: TrainingData) -> Checkpoint:
    # Some journals have a count of runs before the last of these.
    shrinkage, disturbance, *_, stops_early = result["fitting"]
    fields = result | {"fitting": (shrinkage, disturbance, stops_early)}
    return Checkpoint.from_json(fields, data.dataset.signals, data.scaling)


def _weights_key(checkpoint: Checkpoint) -> str:
    return hashlib.sha256(checkpoint.network.weights.tobytes()).hexdigest()[:12]
