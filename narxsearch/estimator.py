"""The search as a scikit-learn estimator."""

import re
import tempfile
import threading
import uuid
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from narxsearch.data.arrays import LARGEST_VALUE, as_recordings, column_names, is_several
from narxsearch.data.gaps import split_at_gaps
from narxsearch.data.notes import Note, code_of
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.runs import split_runs
from narxsearch.data.time_index import require_step_of_index
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.io.indexed import common_step, timed
from narxsearch.io.known import Known
from narxsearch.io.reading.units import units_in_names
from narxsearch.model.model import Model
from narxsearch.model.model_file import given_model
from narxsearch.physics.files import given_equations
from narxsearch.pickling import copyable_locks, public
from narxsearch.pipeline import run_search
from narxsearch.problem.settings import Training
from narxsearch.report.assessment import Assessment
from narxsearch.report.cautions import all_warnings
from narxsearch.report.tables import candidates_table, fits_table, front_table, trials_table
from narxsearch.result import SearchResult
from narxsearch.search.objective import Objective
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import Setup, set_up
from narxsearch.tracking.settings import Tracking


@public
class NarxSearch(RegressorMixin, BaseEstimator):
    """Selects, trains and prunes a NARX echo state network, as a scikit-learn regressor.

    It runs the command's refined pipeline, and docs/config.md has more on each setting. Rows are
    in time order, so split them with `TimeSeriesSplit`. Nothing is written to disk unless it is
    tracked. It passes scikit-learn's estimator checks, except those that reorder rows, fit fewer
    than 30 of them, or forbid NaN, no input or a one-dimensional one.

    Args:
        noise_bound: The paper's w̄, in the outputs' units: one value, or one for each output.
        output_lags: How many past values of each output may be regressors.
        input_lags: The same for each input.
        feedthrough: Whether u(k+1) may be a regressor. "auto" offers it where the data show it.
        family: "esn", "polynomial", or a `Family` of your own.
        physics: Your own equations to fit in place of a network: the path of their file, or its
            content as a dict. docs/physics.md has the format.
        black_box: Whether a network is fitted too, to compare the equations with.
        degree: Products of lags are offered up to this degree.
        terms: Further regressors to offer, such as `["sqrt(level(k))"]`.
        washout: The rows at a recording's start that set the state and are not scored. By default
            it suits the record.
        validation_fraction: The share of each recording that is held out, at its end.
        search: "sdrr", "grid", "tpe", "random", or any Optuna sampler.
        metric: `metric(simulated, measured) -> float` to search by, in place of the set distance.
            Both are (samples, outputs) in the data's units, and less is better.
        restarts: How many random classes SDRR starts from.
        n_trials: The most classes to try.
        training: How a class's readout is fitted: "gauss_newton", "scenario" or "least_squares".
        refine: Whether all weights are refined after the class search.
        effort: Scales the work that is done when there is no timeout.
        size_tolerance: The share of held-out error that a smaller model may cost.
        certified: Whether to return only a model that `certify` accepts.
        max_parameters: The most weights that the model may have.
        start_from: A `Model`, or the path of its file, to update. It competes with its update
            and with a fresh fit.
        treat: Whether bad values, gaps, dead times and feedback are treated: True, False, or like
            `{"gaps": False}`.
        known: What you know of the plant, like `{"gains": {"level": {"valve": [0, None]}}}` or
            `{"angles": {"heading": 360}}`. It takes each `known` key of the config.
        sample_time: The time between rows: a number, or a text like "5ms". An index of dates,
            periods or durations gives it too, in seconds.
        run: The column of X each of whose values marks one recording.
        random_state: The seed.
        n_jobs: The number of worker processes; -1 is one for each core. It changes no result.
        timeout: The seconds to spend.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        tracking_uri: An MLflow store. With this or the next, the search is tracked.
        tracking_experiment: The MLflow experiment's name.

    Attributes:
        model_: The `Model`.
        study_: The Optuna study of the class search.
        trials_: A DataFrame with a row for each class that was tried.
        candidates_: One with a row for each model in refinement.
        front_: One with the best `model` of each size, and its `n_parameters` and `held_out_rmse`.
        fits_: With `physics`, one with a row for each start and structure of the equations.
        black_box_: With `physics`, the network that they were compared with, or None.
        update_winner_: With `start_from`, which model won: "unchanged", "update" or "fresh".
        warnings_: Reasons for care, each a `Note`, with the most urgent first.
        dead_times_: Each input's dead time in the model, in whole samples, or None if it is unused.
        noise_bound_estimate_: The 99.9th percentile of each output's absolute training error.
        run_id_: The MLflow run, if it was tracked.

    Examples:
        >>> log = example_log()
        >>> u, y = log[["valve"]], log["level"]
        >>> search = NarxSearch().fit(u, y)
        >>> model = search.model_
    """

    def __init__(
        self,
        *,
        noise_bound: Any = None,
        output_lags: int = 10,
        input_lags: int = 10,
        feedthrough: bool | str = "auto",
        family: Any = "esn",
        physics: Any = None,
        black_box: bool = True,
        degree: int | None = None,
        terms: Any = None,
        washout: int | None = None,
        validation_fraction: float = 0.25,
        search: Any = "sdrr",
        metric: Any = None,
        restarts: int = AUTOMATIC_SEARCH.restarts,
        n_trials: int | None = None,
        training: str = "gauss_newton",
        refine: bool = True,
        effort: float = 1.0,
        size_tolerance: float = Refine.size_tolerance,
        certified: bool = False,
        max_parameters: int | None = None,
        start_from: Any = None,
        treat: Any = True,
        known: Any = None,
        sample_time: Any = None,
        run: str | None = None,
        random_state: Any = 0,
        n_jobs: int | None = -1,
        timeout: float | None = None,
        scheduler: str | None = None,
        tracking_uri: str | None = None,
        tracking_experiment: str | None = None,
    ) -> None:
        self.noise_bound = noise_bound
        self.output_lags = output_lags
        self.input_lags = input_lags
        self.feedthrough = feedthrough
        self.family = family
        self.physics = physics
        self.black_box = black_box
        self.degree = degree
        self.terms = terms
        self.washout = washout
        self.validation_fraction = validation_fraction
        self.search = search
        self.metric = metric
        self.restarts = restarts
        self.n_trials = n_trials
        self.training = training
        self.refine = refine
        self.effort = effort
        self.size_tolerance = size_tolerance
        self.certified = certified
        self.max_parameters = max_parameters
        self.start_from = start_from
        self.treat = treat
        self.known = known
        self.sample_time = sample_time
        self.run = run
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.scheduler = scheduler
        self.tracking_uri = tracking_uri
        self.tracking_experiment = tracking_experiment

    def fit(self, X: Any, y: Any, *, validation: tuple[Any, Any] | None = None) -> Self:
        """Searches for a model.

        Args:
            X: The inputs, (samples, inputs): an array or DataFrame, or a list with one for each
                recording.
            y: The outputs in the same form. NaN is a missing value.
            validation: A pair (X, y) that is held out and never trained on. By default the end of
                each recording is held out, and joins the last fit.

        Returns:
            This estimator.

        Examples:
            >>> two = NarxSearch().fit([u[:600], u[600:]], [y[:600], y[600:]])
        """
        parent = given_model(self.start_from, "start_from")
        settings = self._settings()
        setup = set_up(self._dataset(X, y, validation, parent), settings, parent)
        dataset = setup.dataset
        if self._tracking() is None:
            result = run_search(setup, n_jobs=self.n_jobs, scheduler=self.scheduler)
        else:
            result = self._run_tracked(setup)
        if result.stopped:
            result.notes.append(
                Note(
                    "stopped",
                    f"The search stopped early, because {result.stopped}. The model is the best "
                    "so far, so fit again for a finished one.",
                )
            )
        self.model_ = result.model
        self.study_ = result.classes.study
        self.trials_ = trials_table(result.classes.trials, setup.settings.search.sampler_name)
        self.candidates_ = candidates_table(result.candidates)
        self.front_ = front_table(result.front)
        self.update_winner_ = result.competition and result.competition.winner
        self.fits_ = fits_table(result.equations.fits if result.equations else [])
        self.black_box_ = result.black_box and result.black_box.model
        with np.errstate(all="ignore"):
            assessment = Assessment(result)
            self.warnings_ = all_warnings(assessment)
            self.noise_bound_estimate_ = assessment.noise_estimate
        for note in result.notes:
            warnings.warn(note, stacklevel=2)
        self.n_features_in_ = len(dataset.signals.columns)
        self.dead_times_ = result.dead_times
        first_x, first_y = (data[0] if is_several(data) else data for data in (X, y))
        if column_names(first_x) is not None:
            self.feature_names_in_ = np.array(dataset.signals.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self._output_is_flat = np.asarray(first_y).ndim == 1
        return self

    def predict(self, X: Any, y_init: Any = None) -> Any:
        """The free run, as by `Model.simulate`.

        Args:
            X: The inputs, (samples, inputs).
            y_init: The first measured outputs. Without them the run starts at rest.

        Returns:
            The outputs, in the shape that `y` had in `fit`.

        Examples:
            >>> search.predict(u, y_init=y[:50]).shape
            (1200,)
        """
        check_is_fitted(self)
        self._require_width(X)
        if self.run in getattr(X, "columns", ()) and y_init is None:
            rows, inputs, _ = split_runs(X, None, str(self.run))
            run = np.vstack(self.model_.simulate(inputs))[np.argsort(np.concatenate(rows))]
        else:
            run = self.model_.simulate(X, y_init)
        shape = (-1,) if self._output_is_flat else (-1, len(self.model_.signals.outputs))
        return [z.reshape(shape) for z in run] if isinstance(run, list) else run.reshape(shape)

    def score(self, X: Any, y: Any, sample_weight: None = None) -> float:
        """Returns R² of the free run after its washout, on the outputs that were measured.

        Args:
            X: The inputs, (samples, inputs).
            y: The measured outputs, whose first rows start the run.
            sample_weight: Not supported.

        Returns:
            The mean over the outputs, or -∞ if the run diverges.

        Examples:
            >>> search.score(u, y) > 0.9
            True
        """
        check_is_fitted(self)
        if sample_weight is not None:
            raise NarxError("sample_weight is not supported")
        self._require_width(X)
        model = self.model_
        require_step_of_index(X, model.sampling)
        measured = []
        simulated = []
        for recording in split_at_gaps(as_recordings(*self._runs(X, y), model.signals)[0]):
            washout = min(model.washout, len(recording) // 2)
            measured.append(recording.y[washout:])
            run = model.simulate(recording.u, recording.y[:washout])[washout:]
            simulated.append(measured[-1] + model.conventions.errors(run, measured[-1]))
        if not measured:
            raise NarxError("there is nothing to score: no row has its inputs and an output")
        outputs = np.concatenate(measured).T
        run = np.concatenate(simulated).T
        if not (np.abs(run[~np.isnan(outputs)]) <= LARGEST_VALUE).all():
            return -np.inf
        pairs = zip(outputs, run, ~np.isnan(outputs), strict=True)
        return float(
            np.mean([r2_score(a[known], b[known]) for a, b, known in pairs if known.any()])
        )

    def objective(self, X: Any, y: Any) -> Objective:
        """The search's objective on this data, for an Optuna study of your own.

        If the estimator is tracked, each trial goes to MLflow as it ends, under the run
        `objective.run_id`.

        Args:
            X: The inputs, as for `fit`.
            y: The outputs, as for `fit`.

        Returns:
            A function of an Optuna trial. Its `space` is the `SearchSpace`, and `model(trial)`
            gives a finished trial's model.

        Examples:
            >>> objective = NarxSearch(output_lags=2, input_lags=2).objective(u, y)
            >>> study = optuna.create_study(sampler=SDRRSampler(objective.space, restarts=1))
            >>> study.optimize(objective, n_trials=20)
            >>> best = objective.model(study.best_trial)
        """
        settings = self._settings()
        search = replace(settings.search, break_ties=False)
        settings = replace(settings, search=search, refine=Refine(enabled=False))
        setup = set_up(self._dataset(X, y, None), settings)
        if (tracking := self._tracking()) is None:
            return Objective(setup.data.search, setup.space, setup.data.ranking)
        from narxsearch.tracking.objective import TrackedObjective

        return TrackedObjective(setup.data, setup.space, tracking, self._logged_params())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores a pickle. A parameter that is newer than the pickle has its default."""
        super().__setstate__(NarxSearch().get_params(deep=False) | state)

    def __sklearn_clone__(self) -> Self:
        with copyable_locks():
            return super().__sklearn_clone__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # Its checks score on rows in random order.
        tags.regressor_tags.poor_score = True
        return tags

    def _require_width(self, X: Any) -> None:
        """Refuses an array of the wrong width, in scikit-learn's words. DataFrames go by name."""
        allowed = self.n_features_in_, len(self.model_.signals.inputs)
        if (
            isinstance(X, np.ndarray)
            and X.ndim in (1, 2)
            and (n := X[0].size if len(X) else 0) not in allowed
        ):
            raise NarxError(
                f"X has {n} features, but NarxSearch is expecting {allowed[0]} features as input. "
                "Reshape your data to (samples, channels)"
            )

    def _runs(self, u: Any, y: Any, *, required: bool = False) -> tuple[Any, Any]:
        """A recording for each value of the column `run`, where there is such a column."""
        pairs = list(zip(u, y, strict=False)) if is_several(u) and is_several(y) else [(u, y)]
        if self.run is None or not (required or self.run in getattr(pairs[0][0], "columns", ())):
            return u, y
        split = [split_runs(*pair, self.run) for pair in pairs]
        return [u for _, us, _ in split for u in us], [y for _, _, ys in split for y in ys]

    def _dataset(
        self, u: Any, y: Any, validation: tuple[Any, Any] | None, parent: Model | None = None
    ) -> Dataset:
        u, y = self._runs(u, y, required=True)
        recordings, signals = as_recordings(u, y, parent.signals if parent else None)
        treat = Treat.of(self.treat)
        recordings, step, notes = timed(recordings, signals, u, y, treat, self.sample_time)
        held_out: float | list[Recording] = self.validation_fraction
        if validation:
            pair = self._runs(*validation)
            own = timed(as_recordings(*pair, signals)[0], signals, *pair, treat, self.sample_time)
            held_out, step = own.recordings, common_step(step, own.step)
        declared = Known.of(self.known).declared(signals, parent.conventions if parent else None)
        dataset = prepare(signals, Parts(recordings, held_out), self.washout, treat, declared)
        numbers = [name for name in signals.names if name in signals.columns + signals.outputs]
        return replace(
            dataset,
            units=units_in_names(numbers),
            sample_time=step.size if step else None,
            time_unit=step.unit if step else None,
            notes=(*(Note(code_of(note), note) for note in notes), *dataset.notes),
        )

    def _settings(self) -> Settings:
        # NumPy's own numbers cannot be written as JSON.
        own = SimpleNamespace(
            **{
                k: v.item() if isinstance(v, np.generic) else v
                for k, v in self.get_params(deep=False).items()
            }
        )
        seed = own.random_state
        if seed is None or isinstance(seed, np.random.RandomState | np.random.Generator):
            seed = int.from_bytes((seed or np.random.default_rng()).bytes(4), "big")
        search = replace(
            AUTOMATIC_SEARCH,
            sampler=own.search,
            metric=own.metric,
            output_lags=own.output_lags,
            input_lags=own.input_lags,
            feedthrough=own.feedthrough,
            degree=own.degree,
            terms=() if own.terms is None else own.terms,
            restarts=own.restarts,
            n_trials=own.n_trials,
        )
        return Settings(
            search=search,
            training=Training(method=own.training, noise_bound=own.noise_bound, seed=seed),
            refine=Refine(enabled=own.refine, effort=own.effort, size_tolerance=own.size_tolerance),
            certified=own.certified,
            timeout=own.timeout,
            max_parameters=own.max_parameters,
            known=Known.of(self.known),
            family=own.family,
            physics=given_equations(own.physics),
            black_box=own.black_box,
        )

    def _tracking(self) -> Tracking | None:
        if self.tracking_uri is None and self.tracking_experiment is None:
            return None
        return Tracking(uri=self.tracking_uri, experiment=self.tracking_experiment)

    def _logged_params(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        del params["tracking_uri"]  # it may hold a password
        # An object's default text holds its address, which tells nobody anything.
        return {k: re.sub(r" (object )?at 0x\w+", "", str(value)) for k, value in params.items()}

    def _run_tracked(self, setup: Setup) -> SearchResult:
        from narxsearch.report.outputs import write_outputs
        from narxsearch.tracking.tracker import Tracker, parent_tags

        tracker = Tracker(
            self._tracking() or Tracking(),
            key=uuid.uuid4().hex,
            name=f"NarxSearch: {', '.join(setup.dataset.signals.outputs)}",
            sampler=setup.settings.search.sampler_name,
            params=self._logged_params(),
            tags=parent_tags(setup.parent),
        )
        with tracker, tempfile.TemporaryDirectory() as folder:
            result = run_search(
                setup, n_jobs=self.n_jobs, scheduler=self.scheduler, listeners=[tracker]
            )
            if result.has_system:
                result.model.save(Path(folder, "rehearsal.json"))
                tracker.prepare_to_finish(Path(folder, "rehearsal.json"))
            tracker.wait_for_run_id()
            summary, names = write_outputs(
                result, Path(folder), FileGuard("search"), is_temporary=True, run_id=tracker.run_id
            )
            tracker.flush(threading.Event())
            tracker.finish(result, summary, [Path(folder, name) for name in names])
        self.run_id_ = tracker.run_id
        if tracker.failure is not None:
            result.notes.append(
                Note("tracking", f"MLflow is missing part of this search ({tracker.failure}).")
            )
        return result
