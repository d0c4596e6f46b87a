"""Training one class on arrays: the public form of what each trial does."""

import warnings
from dataclasses import dataclass
from typing import Any

from narxsearch.data.arrays import as_recordings
from narxsearch.data.gaps import split_at_gaps
from narxsearch.data.record import Signals, count_samples
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis.cleaning import clean_all
from narxsearch.diagnosis.preparation import check_columns, fitting_washout
from narxsearch.errors import NarxError
from narxsearch.io.indexed import timed
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve_one
from narxsearch.model.reservoir import ReservoirSettings
from narxsearch.problem.settings import Training
from narxsearch.problem.training_set import TrainingSet
from narxsearch.training.outcome import train_class


@dataclass(frozen=True)
class TrainingResult:
    """A trained model, with the figures of its free run on the training data."""

    model: Model
    set_distance: float
    fit: float
    rmse: float
    # The share of scenario draws that lay in the feasible set.
    share_kept: float | None


def train(
    model_class: ModelClass,
    u: Any,
    y: Any,
    *,
    method: str = "scenario",
    noise_bound: Any = None,
    n_scenarios: int | None = None,
    washout: int | None = None,
    alpha: float | None = None,
    seed: int = 0,
    reservoir_seed: int = 0,
    input_scale: float = ReservoirSettings.input_scale,
    standardise: bool = True,
    bias: bool = True,
    treat: Any = False,
    sample_time: Any = None,
) -> TrainingResult:
    """Fits the readout of one class, as each trial of a search does.

    Args:
        model_class: The `ModelClass`.
        u: The inputs, (samples, inputs): an array or DataFrame, or a list of recordings.
        y: The outputs in the same form.
        method: "scenario" is the paper's Algorithm 2. "least_squares" minimises the one-step
            error, and "gauss_newton" the free run's set distance.
        noise_bound: w̄, in the outputs' units.
        n_scenarios: How many readouts are drawn. By default, the paper's 449.
        washout: The rows at each recording's start that are not scored.
        alpha: α, which widens the feasible set. By default it is estimated.
        seed: Draws the scenarios.
        reservoir_seed: Draws the reservoir.
        input_scale: The size of the weights from the regressors to the units.
        standardise: Whether signals are scaled to zero mean and unit variance.
        bias: Whether the units and the readout have a constant term.
        treat: As for `NarxSearch`. By default the data is taken as it is, as in the paper.
        sample_time: As for `NarxSearch`.

    Returns:
        The `model`, and the `set_distance`, `fit` and `rmse` of its free run on the training data.

    Examples:
        >>> eta = ModelClass(regressors=["z(k)", "z(k-1)", "u(k)"], n_units=11, n_nonlinear=5)
        >>> result = train(eta, u, y, method="scenario", noise_bound=0.03, washout=50)
    """
    recordings, signals = as_recordings(u, y)
    chosen = Treat.of(treat)
    recordings, step, said = timed(recordings, signals, u, y, chosen, sample_time)
    recordings, notes, _ = clean_all(recordings, signals, chosen)
    recordings = split_at_gaps(recordings, chosen.gaps)
    for note in (*said, *notes):
        warnings.warn(note, stacklevel=2)
    reservoir = ReservoirSettings(
        reservoir_seed=reservoir_seed, input_scale=input_scale, standardise=standardise, bias=bias
    )
    settings = Training(
        method=method,
        noise_bound=noise_bound,
        n_scenarios=n_scenarios,
        alpha=alpha,
        washout=fitting_washout(recordings) if washout is None else washout,
        seed=seed,
        family=reservoir,
    )
    recordings = [recording for recording in recordings if len(recording) > settings.washout]
    _require_enough(
        model_class, signals, count_samples(recordings) - settings.washout * len(recordings)
    )
    check_columns(recordings, signals)
    factors = (f for name in model_class.regressors for f in resolve_one(name, signals))
    memory = max([1, *(factor.lag.delay for factor in factors)])
    training_set = TrainingSet(signals, recordings, [], settings, memory, step=step)
    outcome = train_class(training_set, model_class)
    model = outcome.model(training_set, model_class)
    if model is None:
        raise NarxError(
            f"training failed numerically for the class {model_class.describe()}. Try fewer "
            "regressors or units, or another seed"
        )
    return TrainingResult(model, *outcome.train[:3], outcome.share_kept)


def _require_enough(model_class: ModelClass, signals: Signals, n_scored: int) -> None:
    n_weights = model_class.n_units + len(model_class.regressors) + 1
    if n_scored <= n_weights:
        raise NarxError(
            f"too few samples: {signals.outputs[0]!r} has {n_scored} rows after the washout, "
            f"for {n_weights} weights"
        )
