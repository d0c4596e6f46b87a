"""Size against accuracy: the models that no smaller one beats on held-out data."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from narxsearch.model.model import Model
from narxsearch.problem.metrics import Scores
from narxsearch.problem.training_data import Split, TrainingData
from narxsearch.refine.records import Candidate
from narxsearch.search.records import Trial

Entry = TypeVar("Entry")


class FrontPoint(NamedTuple):
    """One model of the front, and the error to expect of it."""

    # The trial or candidate that it is.
    label: str
    model: Model
    held_out_rmse: float


def find_front(
    data: TrainingData, trials: list[Trial], candidates: list[Candidate]
) -> list[FrontPoint]:
    """The front among the trials and candidates, where nothing was pruned.

    Smallest first. All are scored on the same rows, which none was trained on.
    """
    n_outputs = len(data.dataset.signals.outputs)
    # Each group's own scores thin it out, so that few models have to be run again.
    models = {
        trial.label: trial.model(data.search)
        for trial in _unbeaten(
            trials, lambda t: (t.model_class.n_weights(n_outputs), t.outcome.validation)
        )
    }
    tails = [data.own_split.validation]
    for level, folds in enumerate(data.levels if candidates else []):
        own = (c for c in candidates if c.split == Split(level, len(folds) - 1))
        best = _unbeaten(own, lambda c: (c.checkpoint.network.n_nonzero, c.checkpoint.validation))
        models |= {candidate.label: candidate.model(data) for candidate in best}
        tails[1:] = [folds[-1].validation]
    # The validation part and the last fold both end the record, so the shorter lies in both.
    batch = min((tail for tail in tails if tail), key=lambda tail: len(tail.targets))
    scores = {label: data.own_split.score(model.network, batch) for label, model in models.items()}
    points = []
    for label in _unbeaten(models, lambda label: (models[label].n_parameters, scores[label])):
        model = models[label]
        errors = data.own_split.shown_errors(model.network, batch) * model.scaling.output_scale
        points.append(FrontPoint(label, data.with_band(model, errors), scores[label].rmse))
    return points


def _unbeaten(
    entries: Iterable[Entry], measure: Callable[[Entry], tuple[int, Scores]]
) -> list[Entry]:
    """Returns the entries that no smaller one beats, in both relative error and RMSE."""
    measured = [(*measure(entry), entry) for entry in entries]
    kept = []
    last_size = 0
    least_share = math.inf
    least_rmse = math.inf
    for size, scores, entry in sorted(measured, key=lambda m: (m[0], m[1].relative_error)):
        if size > last_size and scores.relative_error < least_share and scores.rmse < least_rmse:
            kept.append(entry)
            last_size = size
            least_share = scores.relative_error
            least_rmse = scores.rmse
    return kept
