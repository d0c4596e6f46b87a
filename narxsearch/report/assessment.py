"""How a search's model does on each part of the data, beside a linear ARX baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import candidates
from narxsearch.report.result import SearchResult
from narxsearch.training.certificates import certify, echo_state_condition
from narxsearch.training.feasible_set import least_error, minimax_readout
from narxsearch.training.least_squares import LeastSquares
from narxsearch.training.metrics import Scores, fit_percent, rmse
from narxsearch.training.outcome import train_class
from narxsearch.training.tape import Tape

COVERAGE = 0.9
_ARX_ORDERS = (1, 2, 3, 4, 6, 8, 10, 15, 20)
_NOISE_QUANTILE = 0.999


@dataclass(frozen=True)
class PartRun:
    """A part's scored samples, with its recordings end to end, in the data's units."""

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


class Assessment:
    """Figures are worked out on first use. Use it with floating-point warnings off."""

    def __init__(self, result: SearchResult) -> None:
        self.result, self.model, self.problem = result, result.model, result.data.whole

    @cached_property
    def runs(self) -> dict[str, PartRun]:
        return {
            name: self._run(self.problem.tape(p)) for name, p in self.result.dataset.parts.items()
        }

    @cached_property
    def baseline(self) -> Network:
        """Least-squares ARX, of the order that simulates the validation data best."""
        problem, networks = self.problem, []
        for order in (order for order in _ARX_ORDERS if order <= problem.memory):
            regressors = candidates(problem.signals, order, order)
            linear = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
            network = problem.network(linear)
            fit = LeastSquares.of(problem.train.regression(network), network.n_outputs, bias=True)
            networks.append(network.with_readout(fit.readout()))
        return min(networks, key=lambda network: problem.scores(network)[1].relative_error)

    @cached_property
    def certificates(self) -> dict[str, str]:
        return {
            "echo_state": echo_state_condition(self.model),
            "contraction": str(certify(self.model)),
        }

    @cached_property
    def feasible_set(self) -> dict[str, Array]:
        """λ, and the α for which αλ + w̄ is the model's bound: 1 if w̄ alone is, else ∞ at λ = 0."""
        problem, model = self.result.fitted_on, self.model
        regression = problem.train.regression(model.network)
        fit = LeastSquares.of(regression, model.network.n_outputs, problem.settings.family.bias)
        least = least_error(regression, minimax_readout(regression, fit), problem.tube)
        least = least * model.scaling.output_scale
        excess = model.error_bound - model.noise_bound
        alpha = np.where(excess <= 1e-12 * model.error_bound, 1.0, excess / least)
        return {"lambda": least, "alpha": alpha, "error_bound": model.error_bound}

    @cached_property
    def noise_estimate(self) -> Array:
        """It includes the model's own error, so it errs on the wide side."""
        return np.quantile(np.abs(self.runs["train"].errors), _NOISE_QUANTILE, axis=0)

    @cached_property
    def sdrr(self) -> dict[str, float]:
        """Each selected regressor's SDRR: the rise in distance without it, over the mean y²."""
        problem, model_class = self.result.data.search, self.model.model_class
        power = np.mean(problem.scaling.restore_outputs(problem.train.targets) ** 2, axis=0)
        power = power / problem.scaling.output_scale**2 @ problem.output_weights

        def distance(regressors: list[str]) -> float:
            return train_class(
                problem, replace(model_class, regressors=regressors)
            ).train.set_distance

        names = list(model_class.regressors)
        whole = distance(names)
        return {name: (distance([n for n in names if n != name]) - whole) / power for name in names}

    def metrics(self, part: str) -> dict[str, Any]:
        run = self.runs[part]
        metrics: dict[str, Any] = {
            n: getattr(run.scores, n) for n in ("set_distance", "fit", "rmse")
        }
        metrics |= {"arx_fit": run.baseline_scores.fit, "arx_rmse": run.baseline_scores.rmse}
        if run.half_width is not None:
            metrics["band_coverage"] = float(np.mean(np.abs(run.errors) <= run.half_width))
        return metrics

    def by_output(self, part: str) -> dict[str, dict[str, float]]:
        run = self.runs[part]
        errors = rmse(run.measured, run.simulated)
        fits = fit_percent(errors, run.measured.std(axis=0))
        return {
            name: {"fit": fit, "rmse": error}
            for name, fit, error in zip(self.model.signals.outputs, fits, errors, strict=True)
        }

    def _run(self, tape: Tape) -> PartRun:
        problem, networks = self.problem, (self.model.network, self.baseline)
        scaling, n_outputs = problem.scaling, tape.n_outputs
        inputs = np.concatenate(
            [tape.signals[s.free_from : s.stop, n_outputs:] for s in tape.spans]
        )
        simulated, baseline = (scaling.restore_outputs(tape.free_run(n)) for n in networks)
        inputs, half_width = inputs * scaling.input_scale + scaling.input_offset, None
        if self.model.band is not None:
            runs = zip(tape.by_span(inputs), tape.by_span(simulated), strict=True)
            half_width = np.vstack([self.model.half_widths(*run, COVERAGE) for run in runs])
        return PartRun(
            inputs,
            scaling.restore_outputs(tape.targets),
            simulated,
            baseline,
            problem.score(self.model.network, tape),
            problem.score(self.baseline, tape),
            half_width,
        )
