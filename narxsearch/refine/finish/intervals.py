"""How well a fitted model's responses are known.

Four errors add up: the Box–Jenkins model's standard errors; the distance from its response, as
far as it fits as well; the curvature that the log cannot exclude; and the spread among the folds.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.box_jenkins_models import BoxJenkinsModels
from narxsearch.diagnosis.excitation import narrow_band
from narxsearch.diagnosis.inference import gain_changes
from narxsearch.model.bands import ONE_SIGMA, half_width
from narxsearch.model.experiments import LEVELS, Experiments
from narxsearch.model.model import Model
from narxsearch.model.network import Network
from narxsearch.model.step_figures import StepFigures
from narxsearch.model.uncertainty import Uncertainty, excitation_of
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.thresholds import MATERIAL

_TIMES = 28
_FACTORS = 6
# Rivals are run for so many samples in all, and there are at least so many.
_MOST_SAMPLES = 1_000_000
_FEWEST_RIVALS = 4
_LARGEST = 1e9
# Responses are alike within this share of their size too, at this share of their times.
_ALIKE = 0.03
_MOSTLY = 0.75


def uncertainty_of(model: Model, evidence: Evidence, rivals: list[Network]) -> Uncertainty:
    """The standard errors of a model's step responses."""
    box_jenkins = evidence.box_jenkins
    network = model.network
    experiments = model.experiments
    length = experiments.length
    times = response_times(experiments)
    own = experiments.scaled_responses(times)
    # Where the network is far the better model, it shares less of the linear model's error.
    shares = evidence.prediction_error(network) / evidence.prediction_error(evidence.linear)
    if not box_jenkins.fed_back:
        free = evidence.free_run_error(network) / evidence.free_run_error(evidence.linear)
        shares = np.fmin(shares, free)
    shares = np.fmin(shares, 1)
    distances = (box_jenkins.step_responses(times) - own[1]) * shares**2
    factors = np.zeros((_FACTORS, *own.shape[1:]))
    errors = np.zeros(own.shape)
    for output, linear_errors in enumerate(box_jenkins.step_errors(times)):
        rows = _bounded(
            np.concatenate([linear_errors * shares[output], distances[None, ..., output]])
        )
        errors[..., output] = np.linalg.norm(rows, axis=0)
        strongest = _strongest(rows)
        factors[: len(strongest), ..., output] = strongest
    errors = np.hypot(errors, _bounded(_from_curvature(model, box_jenkins, own, shares)))
    count = max(_MOST_SAMPLES // (3 * length * own.shape[2]), _FEWEST_RIVALS)
    tried = [model.with_network(r).experiments for r in rivals[:: -(-len(rivals) // count) or 1]]
    # A rival that runs away, where the model does not, says nothing of the size of a response.
    others = [e.scaled_responses(times) for e in tried if experiments.runs_away or not e.runs_away]
    if others:
        # A quantile, since one rival that is far off says nothing of the others.
        errors = np.hypot(errors, np.quantile(_bounded(np.abs(others - own)), ONE_SIGMA, axis=0))
    _hold_once_settled(errors, experiments, times)
    # Here any model is only one of many that fit alike, whatever its own errors say.
    is_blind = narrow_band(box_jenkins.parts) | evidence.may_show_controller
    errors[:, :, is_blind] = np.maximum(errors, 1 + np.abs(own))[:, :, is_blind]
    uncertainty = Uncertainty(times.astype(float), errors, factors, np.zeros(network.n_outputs))
    recordings = evidence.data.joined or evidence.data.dataset.train
    return with_usual_variances(uncertainty, model, recordings)


def beyond_new_log(model: Model, parent: Model, evidence: Evidence) -> Uncertainty:
    """Returns an update's uncertainty, raised at each level that the new log has not visited.

    There, the parent's own errors remain, and any change of the response is only a guess.
    """
    own = model.uncertainty
    assert own is not None
    times = own.times.astype(int)
    before, after = (each.experiments.scaled_responses(times) for each in (parent, model))
    inherited = np.zeros(own.errors.shape)
    if (old := parent.uncertainty) is not None:
        inherited = old.errors[:, np.searchsorted(old.times, times).clip(max=len(old.times) - 1)]
    inputs = np.vstack([part.u for part in evidence.box_jenkins.parts])
    experiments = model.experiments
    levels = experiments.low + np.outer(list(LEVELS.values()), experiments.high - experiments.low)
    is_beyond = (levels < inputs.min(axis=0)) | (levels > inputs.max(axis=0))
    guessed = np.hypot(inherited, _bounded(after - before) / 2) * is_beyond[:, None, :, None]
    return replace(own, errors=_rounded(np.maximum(own.errors, guessed)))


def response_times(experiments: Experiments) -> np.ndarray:
    """Returns the samples after a step at which a response's standard error is kept."""
    return np.unique(np.geomspace(1, experiments.length, _TIMES).round().astype(int) - 1)


def with_usual_variances(
    uncertainty: Uncertainty, model: Model, recordings: list[Recording]
) -> Uncertainty:
    """Adds what the training `recordings` say of it, and rounds it for the file."""
    variances = [uncertainty.variances(model.scaling.inputs(r.u)) for r in recordings]
    usual = np.vstack(variances).mean(axis=0)
    # On the training inputs, wrong responses can cause no more than the errors that were seen.
    limits = np.ones(len(usual))
    if model.band is not None:
        seen = half_width(model.band, ONE_SIGMA) / model.scaling.output_scale
        limits = np.fmin(seen / np.sqrt(usual), 1)
    stored = _bounded(uncertainty.errors), uncertainty.factors * limits, usual * limits**2
    excitation = excitation_of([model.scaling.inputs(r.u) for r in recordings])
    return Uncertainty(uncertainty.times, *map(_rounded, (*stored, excitation)))


def _hold_once_settled(errors: Array, experiments: Experiments, times: np.ndarray) -> None:
    """Holds each error once its response has settled, as no log excludes a far slower one."""
    for each in experiments.at_levels:
        levels = [list(LEVELS).index(each.point)] if each.point in LEVELS else range(len(LEVELS))
        for level, (output, response) in product(levels, enumerate(each.response.T)):
            if not (figures := StepFigures(response, np.zeros(len(response)), 1.0)).ramps:
                late = errors[level, np.searchsorted(times, figures.n_judged) :, each.input, output]
                late[:] = late[:1]


def _from_curvature(
    model: Model, box_jenkins: BoxJenkinsModels, own: Array, shares: Array
) -> Array:
    """The errors at each level that come from how the gain changes with it, in the shape of `own`.

    A model that is linear in an input has one gain, though the log may show or allow others.
    """
    errors = np.zeros(own.shape)
    for column in range(own.shape[2]):
        steps = [each.ends for each in model.experiments.at_levels if each.input == column]
        ends = np.broadcast_to(steps, (len(own), 2))
        for output, fit in enumerate(box_jenkins.fits):
            changes, sizes = gain_changes(fit.full, column, ends)
            responses = own[:, :, column, output]
            # The response at each level, if the gain changes as the log suggests.
            usual = np.mean(responses, axis=0) / max(np.mean(1 + changes), MATERIAL)
            missing = (np.outer(1 + changes, usual) - responses) * shares[output] ** 2
            allowed = np.outer(sizes, usual) * shares[output]
            errors[:, :, column, output] = np.hypot(allowed, missing)
    return errors


def responds_alike(model: Model, network: Network) -> bool:
    """Whether each step response of `network` is mostly within a standard error of the model's.

    Without intervals there is nothing to hold it to.
    """
    if model.uncertainty is None:
        return True
    times = model.uncertainty.times.astype(int)
    own = model.experiments.scaled_responses(times)
    other = model.with_network(network).experiments.scaled_responses(times)
    allowed = np.maximum(model.uncertainty.errors, _ALIKE * np.abs(own).max(axis=1, keepdims=True))
    return bool((np.mean(np.abs(other - own) <= allowed, axis=(0, 1)) >= _MOSTLY).all())


def _bounded(values: Array) -> Array:
    return np.nan_to_num(values, nan=_LARGEST).clip(-_LARGEST, _LARGEST)


def _rounded(values: Array) -> Array:
    """Rounds to three digits, which keeps the model's file short."""
    return np.reshape([float(f"{value:.3g}") for value in values.ravel()], values.shape)


def _strongest(rows: Array) -> Array:
    """A few rows with nearly the same covariance. Each time and input counts alike."""
    flat = rows.reshape(len(rows), -1)
    mixes = np.linalg.svd(flat / (np.linalg.norm(flat, axis=0) + 1e-300), full_matrices=False)[0]
    return (mixes[:, :_FACTORS].T @ flat).reshape(-1, *rows.shape[1:])
