"""How a search's model does on each part of the data, beside a linear ARX baseline."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import mean_of, rms_of, spread_of
from narxsearch.data.record import Array
from narxsearch.model.bands import COVERAGE
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import candidates
from narxsearch.optimize.certificates import certify, echo_state_condition
from narxsearch.problem.batch import Batch
from narxsearch.problem.metrics import Scores, fit_percent, metric_of, rmse
from narxsearch.problem.training_set import TrainingSet
from narxsearch.result import SearchResult
from narxsearch.training.bounds import readout_intervals
from narxsearch.training.feasible_set import least_error, minimax_readout
from narxsearch.training.least_squares import LeastSquares
from narxsearch.training.outcome import free_run, train_class

_ARX_ORDERS = (1, 2, 3, 4, 6, 8, 10, 15, 20)
_NOISE_QUANTILE = 0.999
# A part is quiet if its outputs have this share of their usual spread.
_QUIET = 0.25


@dataclass(frozen=True)
class PartRun:
    """A part's scored samples, with its recordings end to end, in the data's units.

    `measured` is NaN where there is nothing to believe.
    """

    inputs: Array
    measured: Array
    simulated: Array
    baseline: Array
    scores: Scores
    baseline_scores: Scores
    # Of the band, for each row.
    half_width: Array | None

    @property
    def errors(self) -> Array:
        return self.measured - self.simulated


class Unseen(NamedTuple):
    """Figures on the same rows, which the model was not fitted to."""

    name: str
    fit: float
    baseline_fit: float
    # As a share of the training outputs' spread.
    relative_error: float


class Assessment:
    """The figures of a result, each worked out on first use. Turn floating-point warnings off."""

    def __init__(self, result: SearchResult, folder: Path = Path()) -> None:
        # Where the commands that are offered find the model.
        self.model_file = folder / "model.json"
        self.result = result
        self.model = result.model
        self.training_set = result.data.own_split

    @cached_property
    def runs(self) -> dict[str, PartRun]:
        return {
            name: self._run(self.training_set.batch(p))
            for name, p in self.result.dataset.parts.items()
        }

    @cached_property
    def baseline(self) -> Network:
        """Least-squares ARX, of the order that simulates the validation data best."""
        training_set = self.training_set
        networks = []
        for order in (order for order in _ARX_ORDERS if order <= training_set.memory):
            regressors = candidates(training_set.signals, order, order)
            linear = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
            networks.append(_least_squares(training_set, training_set.network(linear)))
        return min(networks, key=lambda network: training_set.scores(network)[1].relative_error)

    @property
    def horizon(self) -> int | None:
        """The samples ahead that all figures are for, if they are not those of the free run."""
        return self.training_set.criterion.horizon

    @cached_property
    def responses(self) -> Any:
        """A row of `Model.dynamics` for each input and output, or None without intervals."""
        return None if self.model.uncertainty is None else middle_rows(self.model)

    @property
    def is_well_determined(self) -> bool:
        """Whether the log fixes every response, and the model's errors are disturbances."""
        box_jenkins = self.result.box_jenkins
        if box_jenkins is None or self.responses is None or not self.responses.determined.all():
            return False
        return self.training_set.criterion.predicts or box_jenkins.is_adequate

    @property
    def usual_spread(self) -> Array:
        """Each output's standard deviation in training."""
        return self.training_set.spread * self.training_set.scaling.output_scale

    @cached_property
    def unseen(self) -> Unseen:
        """The test part, which no choice has seen; failing that, what was held out."""
        name = "test" if "test" in self.runs else "validation"
        result = self.result
        if name == "test" or not result.saw_validation:
            scores = self.runs[name].scores
            baseline = self.runs[name].baseline_scores
            # Where the outputs hardly move, FIT is low for any model, so the usual swing counts.
            is_quiet = (spread_of(self.runs[name].measured) < _QUIET * self.usual_spread).any()
            own, linear = (
                100 * (1 - s.relative_error) if is_quiet else s.fit for s in (scores, baseline)
            )
            return Unseen(name, own, linear, scores.relative_error)
        folds = result.data.levels[-1]
        baseline_errors = np.vstack(
            [
                fold.shown_errors(_least_squares(fold, self.baseline), fold.validation)
                for fold in folds
                if fold.validation
            ]
        )
        own, linear = (
            float(np.mean(rms_of(errors) / self.training_set.spread))
            for errors in (
                result.held_out_errors / self.training_set.scaling.output_scale,
                baseline_errors,
            )
        )
        return Unseen("held-out", 100 * (1 - own), 100 * (1 - linear), own)

    @cached_property
    def effects(self) -> Array:
        """For each input, the change in the outputs, in their spreads, if it stays at its mean."""
        training_set = self.result.data.search
        if self.result.equations is not None:
            used = self.model.system.used_inputs
            return np.isin(np.arange(self.model.system.n_inputs), used).astype(float)
        effects = []

        def run_on(batch: Batch) -> Array:
            if self.result.is_network:
                return training_set.shown_run(self.model.network, batch)
            return free_run(self.model.continuous, batch)

        usual = run_on(training_set.train)
        for column, mean in enumerate(training_set.scaling.input_offset):
            is_held = np.arange(len(training_set.signals.inputs)) == column
            held = [replace(r, u=np.where(is_held, mean, r.u)) for r in training_set.recordings]
            run = run_on(training_set.batch(held))
            effects.append(np.max(rmse(usual, run) / training_set.spread))
        return np.array(effects)

    @cached_property
    def certificates(self) -> dict[str, str]:
        if not self.result.is_network:
            return {}
        return {
            "echo_state": echo_state_condition(self.model),
            "contraction": str(certify(self.model)),
        }

    @cached_property
    def feasible_set(self) -> dict[str, Array]:
        """The feasible set's λ, and the α for which αλ + w̄ is the model's bound."""
        if not self.result.is_network:
            return {}
        training_set = self.result.fitted_on
        model = self.model
        regression = training_set.train.regression(model.network)
        fit = LeastSquares.of(
            regression, model.network.n_outputs, training_set.settings.reservoir.bias
        )
        least = least_error(regression, minimax_readout(regression, fit), training_set.tube)
        least = least * model.scaling.output_scale
        excess = model.error_bound - model.noise_bound
        alpha = np.where(excess <= 1e-12 * model.error_bound, 1.0, excess / least)
        left_out = np.array([len(training_set.train.targets) - len(regression)])
        return {
            "lambda": least,
            "alpha": alpha,
            "error_bound": model.error_bound,
            "rows_left_out": left_out,
        }

    @cached_property
    def weight_intervals(self) -> Any:
        """A DataFrame of the readout's guaranteed intervals, or None if there are none."""
        if not self.result.is_network:
            return None
        return readout_intervals(self.model, self.result.fitted_on.recordings)

    @cached_property
    def noise_estimate(self) -> Array:
        """An estimate of the noise bound. It includes the model's own error, so it errs wide."""
        return np.nanquantile(np.abs(self.runs["train"].errors), _NOISE_QUANTILE, axis=0)

    @cached_property
    def sdrr(self) -> dict[str, float]:
        """Each selected regressor's SDRR: the rise in distance without it, over the mean y²."""
        if self.result.equations is not None:
            return self.result.equations.sdrr
        training_set = self.result.data.search
        model_class = self.model.model_class
        power = mean_of(training_set.scaling.restore_outputs(training_set.train.targets) ** 2)
        scale = float(power / training_set.scaling.output_scale**2 @ training_set.output_weights)

        # The user's metric may be slow, and has no part in this.
        ranking = self.result.data.ranking and self.result.data.ranking._replace(metric=None)

        def distance(regressors: list[str]) -> float:
            smaller = replace(model_class, regressors=regressors)
            return train_class(training_set, smaller, ranking).train.set_distance

        names = list(model_class.regressors)
        whole = distance(names)
        return {name: (distance([n for n in names if n != name]) - whole) / scale for name in names}

    def metrics(self, part: str) -> dict[str, Any]:
        run = self.runs[part]
        metrics: dict[str, Any] = {
            n: getattr(run.scores, n) for n in ("set_distance", "fit", "rmse")
        }
        metrics |= {"arx_fit": run.baseline_scores.fit, "arx_rmse": run.baseline_scores.rmse}
        if (own := self.result.settings.search.metric) is not None:
            has_run = run.scores.rmse < np.inf
            metrics["metric"] = metric_of(own, run.simulated, run.measured) if has_run else np.inf
        if screened := self.result.dataset.screened_tests.get(part):
            robust = self._run(self.training_set.batch(screened))
            n_left_out = np.isnan(robust.measured).sum() - np.isnan(run.measured).sum()
            metrics |= {"screened_fit": robust.scores.fit, "screened_rmse": robust.scores.rmse}
            metrics["screened_out"] = int(n_left_out)
        if run.half_width is not None:
            metrics["band_coverage"] = float(
                np.mean((np.abs(run.errors) <= run.half_width)[~np.isnan(run.measured)])
            )
        return metrics

    def by_output(self, part: str) -> dict[str, dict[str, float]]:
        run = self.runs[part]
        errors = rmse(run.measured, run.simulated)
        fits = fit_percent(errors, spread_of(run.measured))
        return {
            name: {"fit": float(fit), "rmse": float(error)}
            for name, fit, error in zip(self.model.signals.outputs, fits, errors, strict=True)
        }

    def _shown_run(self, batch: Batch) -> Array:
        """Returns the run that the model's own methods give, in scaled units."""
        model = self.model.continuous
        horizon = self.horizon
        washout = batch.washout
        if not self.result.has_system:
            return free_run(model, batch)
        is_forced = model.start_estimator.follows_measurements and not horizon
        if self.result.is_network and (model.gains is None or is_forced):
            return self.training_set.shown_run(model.network, batch)
        with warnings.catch_warnings(action="ignore"):
            runs = [
                model.predict(r.u, r.y, horizon) if horizon else model.simulate(r.u, r.y[:washout])
                for r in batch.recordings
            ]
        return model.scaling.outputs(np.vstack([run[washout:] for run in runs]))

    def _run(self, batch: Batch) -> PartRun:
        training_set = self.training_set
        scaling = training_set.scaling
        n_outputs = batch.n_outputs
        inputs = batch.scored(batch.signals)[:, n_outputs:]
        shown = [self._shown_run(batch), training_set.shown_run(self.baseline, batch)]
        simulated, baseline = map(scaling.restore_outputs, shown)
        if training_set.conventions:
            simulated = training_set.conventions.limited(simulated)
            shown[0] = scaling.outputs(simulated)
        inputs = scaling.restore_inputs(inputs)
        half_width = None
        if self.model.band is not None:
            runs = zip(batch.by_span(inputs), batch.by_span(simulated), strict=True)
            half_width = np.vstack([self.model.half_widths(*run, COVERAGE) for run in runs])
        return PartRun(
            inputs,
            scaling.restore_outputs(batch.targets),
            simulated,
            baseline,
            training_set.score_run(shown[0], batch),
            training_set.score_run(shown[1], batch),
            half_width,
        )


def middle_rows(model: Model) -> Any:
    return model.responses.table(COVERAGE, only_middle=True).drop(columns="point")


def _least_squares(training_set: TrainingSet, network: Network) -> Network:
    fit = LeastSquares.of(training_set.train.regression(network), network.n_outputs, bias=True)
    return network.with_readout(fit.readout())
