"""Fits the Box–Jenkins models of a log before the search, and says what they show."""

from collections.abc import Sequence

import numpy as np

from narxsearch.data.notes import Note
from narxsearch.data.record import Dataset
from narxsearch.data.scaling import Scaling
from narxsearch.data.splits import joined_data
from narxsearch.diagnosis.box_jenkins_models import BoxJenkinsModels
from narxsearch.diagnosis.identification import Choices
from narxsearch.diagnosis.series import scaled_parts
from narxsearch.errors import NarxError
from narxsearch.io.known import Known
from narxsearch.problem.criterion import PREDICTION_ERROR
from narxsearch.problem.known import Constraints
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.settings import Settings
from narxsearch.threads import one_thread
from narxsearch.thresholds import BEYOND_DOUBT

# With more pairs of an input and an output, or less time, the models are fitted from one start.
_FEW_PAIRS = 6
_SHORT_TIMEOUT = 20


def constraints(settings: Settings, dataset: Dataset, scaling: Scaling) -> Constraints | None:
    """Returns what the user knows, by position and in scaled units, or None if that is nothing."""
    known = settings.known
    if not (known.gains or known.integrating or known.dead_times) and known.closed_loop is None:
        return None
    if not (_fits_box_jenkins(settings) and dataset.signals.inputs):
        raise NarxError("known needs inputs, and refinement on standardised data: pipeline=refined")
    return Constraints.of(known, dataset, scaling)


def examine(
    dataset: Dataset,
    scaling: Scaling,
    known: Constraints | None,
    settings: Settings,
    delays: list[list[int]],
    *,
    is_update: bool,
) -> tuple[BoxJenkinsModels | None, list[str]]:
    """Returns the log's Box–Jenkins models and notes for the user. `delays` are those to try.

    Raises:
        NarxError: If the only model that the log offers is its controller's inverse.
    """
    if not (_fits_box_jenkins(settings) and dataset.signals.inputs and settings.search.input_lags):
        return None, []
    parts = scaled_parts(joined_data(dataset) or dataset.train, scaling, dataset.washout)
    parts = [part for part in parts if len(part) > dataset.washout + 1]
    n_pairs = len(dataset.signals.inputs) * len(dataset.signals.outputs)
    thorough = n_pairs <= _FEW_PAIRS and (settings.timeout or np.inf) > _SHORT_TIMEOUT
    nothing = Constraints.of(Known(), dataset, scaling)
    known = known or nothing
    notes = []

    def fitted_under(limits: Constraints) -> BoxJenkinsModels:
        return BoxJenkinsModels.of(parts, _choices(limits, delays), known.closed_loop, thorough)

    with one_thread(), np.errstate(all="ignore"):
        box_jenkins = fitted_under(known)
        if known.restrict:
            free = fitted_under(nothing)
            if box_jenkins.cost - free.cost > BEYOND_DOUBT**2 / 2:
                notes.append(_disagreement(dataset, scaling, free))
    laws = dict(zip(dataset.signals.inputs, box_jenkins.laws, strict=True))
    governed = [n for n, law in laws.items() if law == "controller" or (law and known.closed_loop)]
    if governed and known.closed_loop is not False and dataset.treat.feedback and not is_update:
        raise NarxError(
            f"the input {governed[0]!r} is a fixed linear law of the outputs, as under a "
            "controller whose set point never moves. Such a log shows the controller and not the "
            "plant, so no model is returned. If the loop was really open, set "
            "known.closed_loop=false. Otherwise log a test that moves the set point, which this "
            "command plans: narxsearch plan --limits set_point=LOW:HIGH --settling-time SAMPLES"
        )
    return box_jenkins, [*notes]


def describe_criterion(
    data: TrainingData, evidence: Evidence | None, shares: Sequence[float]
) -> list[str]:
    """Notes on why the free run was given up, and on what the errors then mean.

    `shares` are the Box–Jenkins model's weights, where the evidence called for it.
    """
    notes: list[str] = []
    if evidence is not None and any(shares):
        answering = evidence.box_jenkins.controlled or evidence.box_jenkins.fed_back
        names = ", ".join(repr(data.dataset.signals.inputs[index]) for index in answering)
        cause = "The log seems to hold a slow disturbance, which would bias a fit of the free run."
        if names:
            cause = (
                f"The input {names} follows the outputs, as it does under feedback, which would "
                "bias a fit of the free run."
            )
        way = "fitted by prediction error"
        if data.criterion.name != PREDICTION_ERROR:
            way = "blended with one that was fitted by prediction error"
        text = (
            f"{cause} The model was therefore {way}, and is best judged by its responses; "
            "treat.feedback=false fits the free run alone."
        )
        notes.append(Note("feedback" if names else "slow_disturbance", text))
    elif data.criterion.name == PREDICTION_ERROR and data.known and data.known.restrict:
        text = (
            "Of the models that obey what is known, the best is a simple one that was fitted "
            "by prediction error. Judge it by its responses."
        )
        notes.append(Note("chosen_by_known", text))
    if horizon := data.criterion.horizon:
        notes.append(horizon_note(horizon))
    return notes


def horizon_note(horizon: int) -> Note:
    text = (
        "Without control the plant integrates or is unstable, so any long run drifts away from the "
        f"log. All errors are therefore for a horizon of {horizon} samples. Forecast with predict."
    )
    return Note("horizon", text)


def _fits_box_jenkins(settings: Settings) -> bool:
    return settings.refine.enabled and settings.training.reservoir.standardise


def _choices(known: Constraints, delays: list[list[int]]) -> list[Choices]:
    delays = [
        [known.dead_times[i] + 1] if i in known.dead_times else d for i, d in enumerate(delays)
    ]
    return [
        Choices(delays, output in known.integrating or None, gains, rates)
        for output, (gains, rates) in enumerate(zip(known.gains, known.rates, strict=True))
    ]


def _disagreement(dataset: Dataset, scaling: Scaling, free: BoxJenkinsModels) -> str:
    signals = dataset.signals
    found = []
    for output, model, scale in zip(
        signals.outputs, free.models, scaling.output_scale, strict=True
    ):
        integrates = model.form.integrates
        gains = model.gains * scale / scaling.input_scale
        gains /= (dataset.sample_time or 1) if integrates else 1
        found += [
            f"{name!r} → {output!r} has a {'rate' if integrates else 'gain'} of {gain:.3g} and a "
            f"dead time of {max(delay - 1, 0)} samples"
            for name, gain, delay in zip(signals.inputs, gains, model.form.delays, strict=True)
        ]
    text = (
        "The data clearly disagree with what is known, which the model obeys all the same. Check "
        "the values under known, and the log's units."
    )
    return Note("known_disagrees", f"{text} By the data alone, {'; '.join(found)}.")
