"""Plain reasons not to trust a model. Each check yields what it finds."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from narxsearch.data.notes import Note, code_of
from narxsearch.data.splits import estimation_data
from narxsearch.diagnosis.excitation import followers, moves_once
from narxsearch.model.domain import RANGE_MARGIN
from narxsearch.report.assessment import Assessment
from narxsearch.report.physics import undetermined_parameters, worse_than_black_box
from narxsearch.report.residuals import chance_limit, correlations
from narxsearch.report.responses import moved_by_update, undetermined_effects
from narxsearch.thresholds import CLEAR, gains_enough
from narxsearch.training.outcome import CONTRADICTS

POOR_FIT = 50
_OVERFIT_RATIO = 2.0
# Errors and effects below this share of the output's spread are too small to warn of.
_NEGLIGIBLE = 0.01
_PLAIN_CORRELATION = 0.2
URGENT = ("stopped", "known_disagrees", "wide_noise_bound")


def cautions(assessment: Assessment) -> list[str]:
    """The reasons for care, in the order of what the user must do about them.

    First come models not to use, then settings to mend, then data to collect, then remarks.
    """
    # These are signs of one cause, so only the gravest is reported.
    checks = worse_than_black_box, _poor_fit, _missed_dynamics, _overfit
    shortfall = chain.from_iterable(check(assessment) for check in checks)
    return [
        *_unsound(assessment),
        *_noise_bound_too_wide(assessment),
        *islice(shortfall, 1),
        *undetermined_parameters(assessment),
        *undetermined_effects(assessment),
        *_inputs_out_of_range(assessment),
        *_idle_inputs(assessment),
        *moved_by_update(assessment),
    ]


def all_warnings(assessment: Assessment) -> list[str]:
    """The cautions, after any note that calls for action, and before those on what was done."""
    notes = assessment.result.notes
    urgent = [note for note in notes if code_of(note) in URGENT]
    return [*urgent, *cautions(assessment), *(note for note in notes if note not in urgent)]


def _unsound(assessment: Assessment) -> Iterator[str]:
    for name, run in assessment.runs.items():
        if run.scores.rmse == np.inf:
            yield Note(
                "diverges",
                f"The model diverges on the {name} data. Do not use it on inputs like "
                "these. Another seed, or certified=true, may give one that does not.",
            )
    if fault := assessment.result.fault:
        yield Note(
            "stress_test",
            f"The model failed the stress test: it {fault} on inputs much like those in the log. "
            "Unless the plant does so too, trust only short runs, or fit again with another seed.",
        )


def _poor_fit(assessment: Assessment) -> Iterator[str]:
    name, fit, _, _ = assessment.unseen
    if -np.inf < fit < POOR_FIT and assessment.is_well_determined:
        yield Note(
            "large_disturbances",
            f"The model's FIT is only {fit:.0f}% on the {name} data, since large disturbances move "
            "the outputs. Its responses are well determined, so use it for those and not to "
            "forecast the outputs.",
        )
    elif -np.inf < fit < POOR_FIT:
        advice = (
            "The inputs explain little of the output; look for a missing input or a disturbance."
        )
        if assessment.result.closed_loop:
            advice = (
                "No run on the inputs alone shows the disturbances that the controller worked "
                "against, so judge this model by its step response."
            )
        elif not assessment.model.signals.inputs:
            advice = "Without inputs, only the near future can be predicted, so use predict."
        elif not assessment.result.dataset.treat.dead_time:
            advice = advice.replace("input or", "input, a longer dead time or")
        yield Note("poor_fit", f"The fit is poor: FIT is {fit:.0f}% on the {name} data. {advice}")


def _overfit(assessment: Assessment) -> Iterator[str]:
    """Warns of overfit, and of a nonlinear model that gains nothing over a linear one."""
    name, fit, baseline_fit, relative_error = assessment.unseen
    train = assessment.runs["train"].scores
    if assessment.training_set.criterion.predicts:
        return
    # A part with a wider range than the training data's has larger errors for that reason alone.
    error = min(relative_error, 1 - fit / 100)
    if np.inf > error > _OVERFIT_RATIO * max(train.relative_error, _NEGLIGIBLE):
        yield Note(
            "overfit",
            f"The error is {error:.1%} of the output's spread on the {name} data, but only "
            f"{train.relative_error:.1%} in training, so the model may be overfitted. Expect the "
            "larger error, or log more varied data.",
        )
    network = assessment.model.network if assessment.result.is_network else None
    is_linear = network is not None and not (network.n_nonlinear or network.terms)
    # Equations have their worth beside a linear model, and a black box to be judged by.
    if (
        not (is_linear or assessment.result.equations)
        and 100 - fit > 1e-4
        and not gains_enough(100 - baseline_fit, 100 - fit, CLEAR)
    ):
        yield Note(
            "no_better_than_linear",
            f"On the {name} data a linear ARX model has a FIT of {baseline_fit:.1f}%, against this "
            f"model's {fit:.1f}%, so this one is no better than linear. A linear model will do in "
            "this range, and larger moves of the inputs may show more.",
        )


def _noise_bound_too_wide(assessment: Assessment) -> Iterator[str]:
    model = assessment.model
    largest = np.nanmax(np.abs(assessment.runs["train"].errors), axis=0)
    for name, bound, error in zip(model.signals.outputs, model.noise_bound, largest, strict=True):
        if error < CONTRADICTS * bound:
            yield Note(
                "contradicted_noise_bound",
                f"The data contradict noise_bound={bound:g} for {name!r}: no training error of "
                f"this model is over {error:.3g}. They suggest a noise_bound of at most that.",
            )


def _missed_dynamics(assessment: Assessment) -> Iterator[str]:
    """Warns of errors that correlate with an input. In a loop they would do so for any model."""
    part = "test" if "test" in assessment.runs else "validation"
    run = assessment.runs[part]
    signals = assessment.model.signals
    if (
        assessment.training_set.criterion.predicts
        or not _NEGLIGIBLE / 10 < run.scores.relative_error < np.inf
    ):
        return
    found = [
        (size, name, output)
        for name, values in zip(signals.inputs, run.inputs.T, strict=True)
        for output, errors in zip(signals.outputs, run.errors.T, strict=True)
        if (size := np.abs(correlations(errors, values)).max()) > _PLAIN_CORRELATION
        and size > chance_limit(errors, values)
    ]
    for size, name, output in sorted(found)[-1:]:
        yield Note(
            "missed_dynamics",
            f"The residuals of {output!r} on the {part} data correlate with the input {name!r} "
            f"(up to {size:.2f}), so the model misses part of its effect. Allow it more "
            "time with timeout, or more lags with search.input_lags.",
        )


def _idle_inputs(assessment: Assessment) -> Iterator[str]:
    recordings = estimation_data(assessment.result.dataset)
    names = assessment.model.signals.inputs
    if not names:
        return
    values = np.vstack([recording.u for recording in recordings])
    least = min(_NEGLIGIBLE, assessment.runs["train"].scores.relative_error / 2)
    rare = moves_once(recordings)
    follows = followers(values)
    responses = assessment.responses
    already_named = set() if responses is None else set(responses[~responses.determined].input)
    for i, name in enumerate(names):
        lack = "moves in only one stretch of the record" * bool(rare[i])
        lack = "moves almost only together with other inputs" * bool(follows[i]) or lack
        if assessment.result.equations and not assessment.effects[i]:
            yield Note(
                "unused_input",
                f"The equations do not read the input {name!r}. If it matters, add a term in it.",
            )
        elif assessment.effects[i] <= (0 if assessment.result.has_system else least):
            lack = lack or f"spans only {values[:, i].min():.4g} to {values[:, i].max():.4g} here"
            yield Note(
                "unused_input",
                f"The input {name!r} is unused by the model. Either it has no effect, or it moves "
                f"too little to tell: it {lack}. Leave it out, or log a test that moves it more.",
            )
        elif lack and name not in already_named:
            yield Note(
                "little_excited",
                f"The input {name!r} is little excited: it {lack}. The model cannot tell what "
                "other moves of it would do, so log a test that moves it by itself.",
            )


def _inputs_out_of_range(assessment: Assessment) -> Iterator[str]:
    runs = assessment.runs
    fitted = ["train", "validation"] if assessment.result.saw_validation else ["train"]
    seen = np.concatenate([runs[name].inputs for name in fitted])
    low = seen.min(axis=0)
    high = seen.max(axis=0)
    margin = RANGE_MARGIN * (high - low)
    for part in (name for name in runs if name not in fitted):
        least = runs[part].inputs.min(axis=0)
        most = runs[part].inputs.max(axis=0)
        spans = [
            f"{assessment.model.signals.inputs[i]!r} spans {least[i]:.4g} to {most[i]:.4g}, "
            f"outside the training range of {low[i]:.4g} to {high[i]:.4g}"
            for i in np.flatnonzero((least < low - margin) | (most > high + margin))
        ]
        if spans:
            yield Note(
                "out_of_range",
                f"The {part} input {'; and '.join(spans)}. The model only guesses there, so "
                "its error may be larger. Train on rows that cover that range.",
            )
