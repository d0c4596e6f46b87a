"""Refinement in a journal of format 1, whose results do not say what they are the results of.

They are never handed to new tasks. A result's scores show which split it was trained on, which
is enough to open a finished search, and to let an unfinished one's best models compete again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from narxsearch.refine.judging import choose, pooled_errors
from narxsearch.refine.records import Candidate, Listener, Refinement, Selection, Stage
from narxsearch.runtime.journal import Journal
from narxsearch.training.drift import with_offset_units
from narxsearch.training.refinement import Checkpoint
from narxsearch.training.training_data import JOINED, Split, TrainingData

REFINING_AGAIN = (
    "This search was stopped in refinement by an earlier release. Its class trials and its best "
    "model are kept, and it is refined again."
)


@dataclass(frozen=True)
class StoredRefinement:
    # The results of each stage that was begun, and the seconds at which stages ended.
    results: list[list[Checkpoint]]
    ends: list[float]

    @classmethod
    def read(cls, journal: Journal, data: TrainingData) -> "StoredRefinement":
        stored = cls([[]], [])
        for key, note in journal.notes.items():
            if key == f"end of stage {len(stored.ends)}":
                stored.ends.append(note)
                stored.results.append([])
            elif key.startswith("leg ") and note["result"]:
                checkpoint = Checkpoint.from_json(note["result"], data.dataset.signals)
                stored.results[-1] += [checkpoint] * (checkpoint.merit < math.inf)
        return stored

    def is_finished(self, data: TrainingData) -> bool:
        return len(self.ends) >= len(data.levels) + bool(data.joined)

    def leaders(self, data: TrainingData) -> dict[Split, Checkpoint]:
        """The best with units on each split. Linear classes are quickly trained again."""
        levels = range(min(len(data.levels), len(self.results)))
        found = [c for level in levels for c in self._candidates(data, level)]
        found.sort(key=lambda candidate: -candidate.merit)
        return {c.split: c.checkpoint for c in found if c.checkpoint.network.n_units}

    def restore(self, data: TrainingData, listeners: Sequence[Listener]) -> Refinement:
        """The stages and the selection of a finished search, without any training."""
        stages, selection = [], None
        for index, seconds in enumerate(self.ends):
            name, selection = self._stage(data, index, selection)
            if selection is None:
                break
            model = selection.best.model(data)
            stages.append(Stage(index + 1, name, model, *data.whole.scores(model.network), seconds))
            for listener in listeners:
                listener.on_stage(stages[-1])
        return Refinement(selection, stages)

    def _stage(
        self, data: TrainingData, index: int, before: Selection | None
    ) -> tuple[str, Selection | None]:
        results, runners_up = self.results[index], before.runners_up if before else []
        if before is None or index < len(data.levels):
            folds, pool = data.levels[index], self._candidates(data, index)
            name = f"refinement on {len(folds[-1].train.targets):,} samples"
            if not (members := choose(pool, folds)):
                return name, None
            best = members[-1]
            own = sorted((c for c in pool if c.split == best.split), key=lambda c: c.merit)
            runners_up = own + runners_up
        elif results:
            # A student is anchored at the weights of a member of the same stage.
            weights = [(r, r.network.weights.tobytes()) for r in results]
            students = [
                r
                for r in results
                if any(o is not r and w == r.anchor.tobytes() for o, w in weights)
            ]
            name, members = "ensemble" if students else "last fit", before.members
            best = _candidate(JOINED, min(students or results, key=lambda r: r.merit))
        else:
            sizes = data.dataset.washout, data.n_samples
            name = "offset units"
            best, *members = (
                _candidate(c.split, with_offset_units(c.checkpoint, *sizes))
                for c in (before.best, *before.members)
            )
        return name, Selection(best, members, runners_up, pooled_errors(data, members))

    def _candidates(self, data: TrainingData, level: int) -> list[Candidate]:
        # Results that share an anchor are one candidate's, and the last is its best.
        latest = {result.anchor.tobytes(): result for result in self.results[level]}
        return [
            _candidate(Split(level, fold), result)
            for result in latest.values()
            for fold, problem in enumerate(data.levels[level])
            if math.isclose(
                problem.scores(result.network)[1].rmse, result.validation.rmse, rel_tol=1e-6
            )
        ]


def _candidate(split: Split, checkpoint: Checkpoint) -> Candidate:
    """One that is on no record."""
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
