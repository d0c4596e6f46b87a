"""Refinement in a journal of format 1, whose results do not say what they are the results of.

They are never handed to new tasks. A result's scores show which fold it was trained on, which
is enough to open a finished search, and to let an unfinished one's best models compete again.
The rules here are those of the release that wrote such journals, and must stay as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from narxsearch.data.record import Array, count_samples
from narxsearch.model.bands import COVERAGES, absolute_quantiles, independent_samples
from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import Checkpoint, Fitting
from narxsearch.refine.finish.final_model import final_model
from narxsearch.refine.records import Candidate, Listener, Refinement, Selection, Stage
from narxsearch.refine.tournament.judging import best_linear, held_out_errors, mean_error, ranked
from narxsearch.refine.tournament.steps import judged
from narxsearch.runtime.journal import Journal
from narxsearch.search.records import ClassSearch


@dataclass(frozen=True)
class StoredRefinement:
    """What a journal's notes hold of refinement."""

    data: TrainingData
    classes: ClassSearch
    certified: bool
    # The results of each stage that was begun, and the seconds at which stages ended.
    results: list[list[Checkpoint]]
    ends: list[float]

    @classmethod
    def read(
        cls, journal: Journal, data: TrainingData, classes: ClassSearch, certified: bool
    ) -> "StoredRefinement":
        stored = cls(data, classes, certified, [[]], [])
        for key, note in journal.notes.items():
            if key == f"end of stage {len(stored.ends)}":
                stored.ends.append(note)
                stored.results.append([])
            elif key.startswith("leg ") and note["result"]:
                checkpoint = _checkpoint(note["result"], data)
                stored.results[-1] += [checkpoint] * (checkpoint.penalised_error < math.inf)
        return stored

    @property
    def has_results(self) -> bool:
        return any(self.results)

    @property
    def last_stage(self) -> int:
        return len(self.ends)

    @property
    def is_finished(self) -> bool:
        return len(self.ends) >= len(self._levels()) + bool(self.data.joined)

    def leaders(self) -> dict[Split, Checkpoint]:
        """Each fold's best with units, for the same fold now. Linear ones are quickly retrained."""
        data = self.data
        best = {}
        for level, folds in enumerate(
            self._levels()[: len(self.results)] if any(self.results) else []
        ):
            for candidate in sorted(
                self._candidates(level, folds), key=lambda c: -c.penalised_error
            ):
                if candidate.checkpoint.network.n_units:
                    now = min(level, len(data.levels) - 1)
                    from_end = len(folds) - candidate.split.fold
                    best[Split(now, len(data.levels[now]) - from_end)] = candidate.checkpoint
        return {
            split: judged(data[split], data.stress.fault(start.network), start)
            for split, start in best.items()
        }

    def restore(self, listeners: Sequence[Listener]) -> Refinement:
        """The stages and the selection of a finished search, without any training."""
        data = self.data
        levels = self._levels()
        stages = []
        members: list[Candidate] = []
        runners_up: list[Candidate] = []
        for index, (seconds, results) in enumerate(zip(self.ends, self.results, strict=False)):
            if index < len(levels):
                folds = levels[index]
                pool = self._candidates(index, levels[index])
                members = _choose(pool, folds)
                training_set = folds[-1]
                name = f"refinement on {len(training_set.train.targets):,} samples"
                best = members[-1].checkpoint
                runners_up = ranked(pool, len(folds) - 1) + runners_up
            elif results:
                # A student is anchored at the weights of a member of the same stage.
                weights = [(r, r.network.weights.tobytes()) for r in results]
                students = [
                    r
                    for r in results
                    if any(o is not r and w == r.anchor.tobytes() for o, w in weights)
                ]
                name = "ensemble" if students else "last fit"
                training_set = data[JOINED]
                best = min(students or results, key=lambda result: result.penalised_error)
            else:
                name = "offset units"
                best = _with_offsets(best, data)
                members = [_candidate(c.split, _with_offsets(c.checkpoint, data)) for c in members]
            scores = data.own_split.scores(best.network)
            stages.append(Stage(index + 1, name, best.model(training_set), *scores, seconds))
            for listener in listeners:
                listener.on_stage(stages[-1])
        if not stages:
            return Refinement()
        own = Split(len(data.levels) - 1, len(data.levels[-1]) - 1)
        final = _candidate(own if training_set.validation else JOINED, best)
        others = [_candidate(own, candidate.checkpoint) for candidate in runners_up]
        errors = np.concatenate([_errors(folds, member) for member in members])
        selection = Selection(final, [final], others, errors)
        _, model, _, errors = final_model(data, self.classes, selection, self.certified)
        # Such a model had no ranges and no observer.
        model = replace(model, domain=None, band=_band(errors))
        return Refinement(selection, stages, stored_model=model)

    def _levels(self) -> list[list[TrainingSet]]:
        data = self.data
        if 0 < count_samples(data.joined) < 3000:
            return [data.folded(4)]
        sizes = [size for size in (5000, 20_000) if 2 * size < count_samples(data.dataset.train)]
        return [*([data.subset(size)] for size in sizes), [data.own_split]]

    def _candidates(self, level: int, folds: list[TrainingSet]) -> list[Candidate]:
        # Results that share an anchor are one candidate's, and the last is its best.
        latest = {result.anchor.tobytes(): result for result in self.results[level]}
        found = []
        for result in latest.values():
            errors = [training_set.scores(result.network)[1].rmse for training_set in folds]
            fold = int(np.argmin(np.abs(np.subtract(errors, result.validation.rmse))))
            found.append(_candidate(Split(level, fold), result))
        return found


def _choose(pool: list[Candidate], folds: list[TrainingSet]) -> list[Candidate]:
    linear = best_linear(pool, folds)
    size = 6 if len(folds) > 1 else 1
    with_units = [candidate for candidate in pool if candidate.checkpoint.network.n_units]
    teams = [ranked(with_units, fold)[:size] for fold in range(len(folds))]
    if not all(teams):
        return linear
    teams = [
        [c for c in team if c.penalised_error <= 1.5 * team[0].penalised_error] for team in teams
    ]
    if linear:
        plain = [_errors(folds, candidate) for candidate in linear]
        rich = [np.median([_errors(folds, c) for c in team], axis=0) for team in teams]
        chance = 0.02 + 6 / independent_samples(np.concatenate(plain) / folds[0].spread)
        if not 1 - mean_error(rich, folds[0]) / mean_error(plain, folds[0]) > min(chance, 0.2):
            return linear
    return [candidate for team in teams for candidate in reversed(team)]


def _band(errors: Array) -> Array | None:
    """Returns that release's band, which raised each coverage by its standard error."""
    if not np.isfinite(errors).all():
        return None
    spreads = (np.sqrt(COVERAGES * (1 - COVERAGES) / independent_samples(e)) for e in errors.T)
    return np.column_stack([*map(absolute_quantiles, errors.T, (COVERAGES + s for s in spreads))])


def _errors(folds: list[TrainingSet], candidate: Candidate) -> Array:
    return held_out_errors(folds[candidate.split.fold], candidate.checkpoint.network)


def _with_offsets(checkpoint: Checkpoint, data: TrainingData) -> Checkpoint:
    """Add d to each prediction, with d(k+1) = a d(k) + g (z(k+1) - prediction)."""
    old = checkpoint.network
    count = old.n_outputs
    at = [old.n_units] * old.n_outputs
    weights = np.insert(np.insert(old.weights, at, 0, axis=0), at, 0, axis=1)
    offsets = slice(old.n_units, old.n_units + count)
    outputs = slice(-count, None)
    gain = min(2.5 / data.dataset.washout, 0.25)
    weights[outputs, offsets] = np.eye(count)
    weights[offsets] = -gain * weights[outputs]
    weights[offsets, outputs] = gain * np.eye(count)
    weights[offsets, offsets] += (1 - 1 / (5 * data.n_samples)) * np.eye(count)
    model_class = replace(checkpoint.model_class, n_units=old.n_units + count)
    return replace(checkpoint, model_class=model_class, network=old.with_weights(weights))


def _checkpoint(result: dict[str, Any], data: TrainingData) -> Checkpoint:
    fields = {"curve": [], **result}
    fitting = Fitting(fields.pop("shrinkage"), stops_early=fields["model_class"]["n_units"] > 0)
    return Checkpoint.from_json(fields | {"fitting": fitting}, data.dataset.signals, data.scaling)


def _candidate(split: Split, checkpoint: Checkpoint) -> Candidate:
    """Makes a candidate that is on no record."""
    return Candidate(
        number=0,
        key="",
        stage=0,
        split=split,
        start="stored",
        parent="",
        checkpoint=checkpoint,
        curve=[],
    )
