"""The search among a user's equations: starts, criterion, optional parameters and learnt terms."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import mean_of, rms_of
from narxsearch.data.notes import Note
from narxsearch.data.record import Array, Recording, count_samples
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_SUBSTEPS
from narxsearch.model.model import Model
from narxsearch.model.physical.equations import Equations
from narxsearch.physics import finish
from narxsearch.physics.accuracy import Sensitivity
from narxsearch.physics.files import step_of
from narxsearch.physics.fit import Estimate, Fit, Task, run_task
from narxsearch.physics.log import is_long
from narxsearch.physics.records import EquationFit, FittedEquations
from narxsearch.physics.starts import first_tasks, learning_tasks, update_task
from narxsearch.physics.structure import Structure
from narxsearch.problem.criterion import PREDICTION_ERROR, Criterion
from narxsearch.problem.metrics import schwarz_price
from narxsearch.problem.surrogates import consensus, surrogate_inputs
from narxsearch.problem.training_data import JOINED, TrainingData
from narxsearch.refine.evidence.examination import horizon_note
from narxsearch.refine.finish.final_model import shown_errors, with_range_of
from narxsearch.refine.finish.observer_fit import with_prediction_bands
from narxsearch.refine.records import Listener
from narxsearch.runtime.session import Session, Stopped
from narxsearch.thresholds import CLEAR, EXACT, FOLDS, WORTHWHILE, gains_enough

_STARTS = 8
# The pulls on learnt weights, among which the folds choose.
_SHRINKAGES = (6.0, 15.0, 40.0)
# Of their fits on all the data, those within this factor of the least error are good.
_AS_GOOD = 2.5
_SURROGATES_PER_ROW = 3
# On the log itself, the fit that learns their consensus may have this multiple of their error.
_FAITHFUL = 1.25
# The equations describe the log if their residuals pass a test by so many standard deviations.
_MISFIT = 4.0
# A plant is unstable if its run would magnify an error by over e to this power.
_UNSTABLE = 7.0
# The samples ahead at which such a plant is judged.
_HORIZON = 10
# The integrator's error may be this share of what noise leaves open, or of the outputs' spread.
_INTEGRATION_ERROR = 0.25
_FINEST = 1e-5


class _Best(NamedTuple):
    """A fit that succeeded."""

    fit: EquationFit
    task: Task
    estimate: Estimate

    def continued(self, **changes: Any) -> Task:
        """Returns the task that goes on from this estimate."""
        vector = tuple(self.estimate.vector)
        usual = tuple(self.estimate.state_means), tuple(self.estimate.state_scales)
        return replace(
            replace(self.task, vector=vector, memories=(), rounds=10, usual_states=usual), **changes
        )


def _by_fold(fits: list[_Best]) -> dict[int | None, _Best]:
    """Returns the last of the fits on each fold."""
    return {each.task.fold: each for each in fits}


def _held_out_error(folds: dict[int | None, _Best]) -> float:
    """The geometric mean of the held-out errors, so that no one fold decides."""
    squares = np.array([each.estimate.held_out for each in folds.values()])
    return math.exp(np.log(squares + EXACT**2).mean() / 2)


class EquationSearch:
    """Fits equations on the workers. Its tasks end at `until` seconds.

    `closed_loop` says that a controller moves an input.
    """

    def __init__(
        self,
        session: Session,
        data: TrainingData,
        listeners: Sequence[Listener],
        until: float,
        effort: float,
        closed_loop: bool,
    ) -> None:
        self._session = session
        self._data = data
        self._listeners = listeners
        self._until = until
        self._effort = effort
        self._closed_loop = closed_loop
        self._rng = np.random.default_rng([data.training.seed, 3])
        self._folds = range(FOLDS) if data.joined else [FOLDS - 1]
        self._fits: list[EquationFit] = []
        self._sdrr: dict[str, float] = {}
        # With learnt terms, the fits that never saw a fold. A later one would still remember it.
        self._unseen: list[_Best] = []

    def run(self, equations: Equations, parent: Model | None) -> FittedEquations:
        """Returns the finished model, or the best so far on a stop. A `parent` is updated."""
        self._parent = parent
        structure = Structure(equations.to_json(), step_of(equations, self._data.dataset))
        count = max(round(_STARTS * self._effort), 2)
        tasks = first_tasks(structure, count, self._rng)
        starts = self._fitted("start", [update_task(structure, parent)] if parent else tasks)
        if not starts:
            raise NarxError(
                "the equations give no finite run from their guesses, or from any near them. Check "
                "the signs, the unit of time and each division, and give each state a guess"
            )
        best = min(starts, key=lambda each: each.estimate.error)
        try:
            best = self._with_fine_steps(best)
            if self._closed_loop or best.estimate.growth > _UNSTABLE:
                best = self._predicting(best, starts)
            if parent is None:
                best = self._with_learning(best)
            best = self._with_criterion(best, starts)
            if parent is None:
                best = self._pruned(best)
            best = self._with_fine_steps(self._last_fit(best))
            folds = self._unseen or list(self._on_folds(best).values())
        except Stopped as reason:
            return self._finished(best, [], str(reason))
        return self._finished(best, folds, None)

    def _fitted(self, purpose: str, tasks: list[Task]) -> list[_Best]:
        """Runs tasks and puts them on record. Returns those that succeeded."""
        results = self._session.run(run_task, [(t.digest(), t) for t in tasks], self._until)
        found = []
        for task, result in zip(tasks, results, strict=True):
            estimate = Estimate.from_json(result) if result else None
            self._fits.append(
                fit := EquationFit(len(self._fits), purpose, task, estimate, time.time())
            )
            found += [_Best(fit, task, estimate)] if estimate else []
            for listener in self._listeners:
                listener.on_equation_fit(fit)
        best = min(found, key=lambda each: each.estimate.error, default=None)
        for listener in self._listeners if best else ():
            listener.on_progress("fitting the equations", 0.5, best.estimate.validation)  # type: ignore[union-attr]
        return found

    def _best(self, purpose: str, tasks: list[Task], otherwise: _Best) -> _Best:
        return min(self._fitted(purpose, tasks), key=lambda b: b.estimate.error, default=otherwise)

    def _at(self, best: _Best) -> Fit:
        """Returns the problem at an estimate, with the first states found again."""
        fit = Fit(self._data, best.continued(surrogates=()))
        fit.settle()
        return fit

    def _with_fine_steps(self, best: _Best) -> _Best:
        """Halves the integrator's step and fits again, until that would change nothing."""
        while not best.task.structure.equations.is_discrete:
            fit = self._at(best)
            structure = best.task.structure
            errors = rms_of(fit.errors(fit.vector) * fit.filter.weights)
            allowed = _INTEGRATION_ERROR * errors / math.sqrt(best.estimate.n_independent)
            allowed = np.fmax(allowed, _FINEST * fit.log.spread)
            while structure.substeps < MAX_SUBSTEPS:
                finer = replace(structure, substeps=2 * structure.substeps)
                if (fit.distance(structure, finer) <= allowed).all():
                    break
                structure = finer
            if structure == best.task.structure:
                break
            refitted = self._fitted(best.fit.purpose, [best.continued(structure=structure)])
            if not refitted:
                break
            best = refitted[0]
        return best

    def _with_criterion(self, best: _Best, starts: list[_Best]) -> _Best:
        """Changes to the prediction error, if the equations then pass a test of their residuals.

        It is not misled by drift or feedback. But for equations that miss part of the plant, it
        gives a worse free run.
        """
        if (
            best.task.predicts
            or best.task.structure.learns
            or not self._data.dataset.treat.feedback
        ):
            return best
        predicting = self._predicting(best, starts)
        # Errors that are white already need no model.
        if not gains_enough(best.estimate.error, predicting.estimate.error, WORTHWHILE):
            return best
        return predicting if Sensitivity(self._at(predicting)).misfit() < _MISFIT else best

    def _predicting(self, best: _Best, starts: list[_Best]) -> _Best:
        """Fits by prediction error, also from where the starts were before their free runs."""
        task = best.continued(predicts=True)
        early = sorted((s for s in starts if s.task.memories), key=lambda s: s.estimate.error)
        vectors = [tuple(s.estimate.early) for s in early[: 1 + 2 * self._closed_loop]]
        return self._best(
            "criterion", [task, *(replace(task, vector=v, usual_states=()) for v in vectors)], best
        )

    def _pruned(self, best: _Best) -> _Best:
        """Drops the optional parameter of least SDRR, for as long as Schwarz's criterion allows.

        This is the paper's Algorithm 4, with parameters in place of regressors.
        """
        parameters = best.task.structure.equations.parameters
        optional = [place for place, parameter in enumerate(parameters) if parameter.optional]
        if optional:
            best = self._best("structure", [best.continued(fold=None, tolerance=1e-5)], best)
        training_set = self._data.own_split
        outputs = np.vstack([recording.y for recording in training_set.recordings])
        power = (
            mean_of(outputs**2) / training_set.scaling.output_scale**2 @ training_set.output_weights
        )
        while left := [place for place in optional if place not in best.task.dropped]:
            tasks = [best.continued(dropped=(*best.task.dropped, place)) for place in left]
            smaller = self._fitted("structure", tasks)
            for each in smaller:
                rise = each.estimate.train.set_distance - best.estimate.train.set_distance
                self._sdrr[parameters[each.task.dropped[-1]].name] = float(rise / power)
            if not smaller:
                break
            least = min(smaller, key=lambda each: each.estimate.error)
            count = max(best.estimate.n_independent, 3)
            rise = math.log(max(least.estimate.error, _FINEST) / max(best.estimate.error, _FINEST))
            if rise > schwarz_price(1, count):
                break
            best = least
        return best

    def _with_learning(self, best: _Best) -> _Best:
        """Adds the learnt terms, if they lower the error on held-out folds."""
        if not best.task.structure.equations.learnt or best.estimate.error < 100 * _FINEST:
            return best
        best = self._best("learning", [best.continued(fold=None)], best)
        plain = self._on_folds(best, abridged=True)
        places = list(product(_SHRINKAGES, plain)) * max(round(2 * self._effort), 1)
        tasks = learning_tasks(self._data, self._at(best), len(places), self._rng)
        tasks = [replace(t, shrinkage=s, fold=f) for t, (s, f) in zip(tasks, places, strict=True)]
        learnt = sorted(self._fitted("learning", tasks), key=lambda each: -each.estimate.error)
        groups = [[each for each in learnt if each.task.shrinkage == s] for s in _SHRINKAGES]
        complete = [g for g in groups if plain and _by_fold(g).keys() == plain.keys()]
        if not complete:
            return best
        complete.sort(key=lambda group: _held_out_error(_by_fold(group)))
        leaders = _by_fold(complete[0])
        if not gains_enough(_held_out_error(plain), _held_out_error(leaders), CLEAR):
            return best
        # The runners-up join the consensus.
        members = [each for own in complete[:2] for each in own]
        finals = self._fitted("learning", [each.continued(fold=None, rounds=4) for each in members])
        if not finals:
            return best
        self._unseen = members
        return self._distilled(finals)

    def _distilled(self, fits: list[_Best]) -> _Best:
        """Trains the most typical of the good fits on their consensus for new inputs, and the log.

        Networks that fit a log equally well can differ widely elsewhere.
        """
        least = min(fits, key=lambda each: each.estimate.error)
        good = [each for each in fits if each.estimate.error <= _AS_GOOD * least.estimate.error]
        if least.task.predicts or len(good) < 3:
            return least
        data = self._data
        size = _SURROGATES_PER_ROW * min(count_samples(data.abridged), 3000)
        pieces = surrogate_inputs(data.abridged, data.dataset.washout, size, self._rng)
        runs = np.array([finish.runs_from_rest(data, b.task, b.estimate, pieces) for b in good])
        agreed = consensus(runs)
        typical = good[
            (((runs - agreed) / data.scaling.output_scale) ** 2).mean(axis=(1, 2)).argmin()
        ]
        outputs = np.split(agreed, np.cumsum([len(piece) for piece in pieces[:-1]]))
        washout = data.dataset.washout
        pairs = zip(pieces, outputs, strict=True)
        surrogates = tuple(Recording(piece.u, y)[washout:] for piece, y in pairs)
        student = self._best(
            "learning", [typical.continued(surrogates=surrogates, rounds=4)], typical
        )
        fit = self._at(student)
        is_faithful = fit.estimate(fit.vector).error <= _FAITHFUL * max(
            b.estimate.error for b in good
        )
        return student if is_faithful else typical

    def _last_fit(self, best: _Best) -> _Best:
        if best.task.surrogates and not is_long(self._data.dataset):
            return best
        tolerance = 1e-3 if best.task.structure.learns else 1e-6
        task = best.continued(fold=None, abridged=False, tolerance=tolerance, surrogates=())
        return self._best("last fit", [task], best)

    def _on_folds(self, best: _Best, abridged: bool = False) -> dict[int | None, _Best]:
        """Fits again without each fold in turn."""
        task = best.continued(abridged=abridged, tolerance=1e-3, rounds=3)
        found = self._fitted("fold", [replace(task, fold=fold) for fold in self._folds])
        return _by_fold(found)

    def _finished(self, best: _Best, folds: list[_Best], stopped: str | None) -> FittedEquations:
        data = self._data
        task = best.task
        fit = self._at(best)
        sensitivity = Sensitivity(fit)
        model = finish.model_of(data, task, best.estimate, sensitivity.accuracies())
        recordings = data.abridged
        horizon = _HORIZON if best.estimate.growth > _UNSTABLE else None
        model = finish.with_start_gain(model, recordings, horizon)
        if task.predicts and self._closed_loop and not horizon:
            # Without its controller, an integrator adds up the load that it worked against.
            drifts = rms_of(shown_errors(model, recordings, None)) > 2 * model.scaling.output_scale
            horizon = _HORIZON if drifts.any() and model.system.slowest_pole > 1 - 1e-3 else None
        model = finish.with_tracking_gains(data, model)
        held_out_errors = self._held_out_errors(model, folds or [best], horizon)
        name = PREDICTION_ERROR if task.predicts else "free run"
        criterion = Criterion(name, task.predicts, 0.0 if horizon else 1.0, horizon=horizon)
        model = data.under(criterion).with_band(model, np.vstack(held_out_errors))
        model = with_prediction_bands(model, data[JOINED].recordings, np.vstack(held_out_errors))
        model = with_range_of(self._parent, model)
        model = finish.with_uncertainty(data, model, task, fit.vector, fit.free, sensitivity.root)
        notes = self._notes(best, horizon)
        return FittedEquations(
            model, self._fits, best.fit, criterion, held_out_errors, self._sdrr, notes, stopped
        )

    def _held_out_errors(self, model: Model, fits: list[_Best], horizon: int | None) -> list[Array]:
        """Returns the errors on each fold, of the consensus of the fits that did not see it."""
        data = self._data
        splits = data.folded(FOLDS) if data.joined else [data.own_split] * FOLDS
        errors: dict[int, list[Array]] = {}
        for _, task, estimate in fits:
            split = splits[fold := FOLDS - 1 if task.fold is None else task.fold]
            assert split.validation is not None
            if self._unseen:
                own = finish.model_of(data, task, estimate)
                own = finish.with_start_gain(own, split.recordings, horizon)
                own = finish.with_tracking_gains(data, own) if horizon else own
            else:
                own = finish.with_moved_values(model, task, np.array(estimate.vector))
            found = shown_errors(own, split.validation.recordings, horizon)
            errors.setdefault(fold, []).append(found)
        return [consensus(np.array(errors[fold])) for fold in sorted(errors)]

    def _notes(self, best: _Best, horizon: int | None) -> list[str]:
        notes: list[str] = []
        if best.task.predicts and self._closed_loop:
            text = "A controller moves an input, so the equations were fitted by prediction error."
            notes.append(Note("feedback", text))
        if horizon:
            notes.append(horizon_note(horizon))
        return notes
