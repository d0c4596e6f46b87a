"""What the log leaves open about the responses, why, and which test would settle it."""

import re
from collections.abc import Iterator

import numpy as np

from narxsearch.data.notes import Note
from narxsearch.data.quantities import figure, gain_unit, quantity, rate_unit
from narxsearch.data.splits import estimation_data
from narxsearch.diagnosis.excitation import moves_once, narrow_band
from narxsearch.report.assessment import Assessment, middle_rows
from narxsearch.report.next_steps import plan_command
from narxsearch.words import abridged

# Inputs move together if they are this correlated.
_TOGETHER = 0.95
_TOO_LITTLE = "it moves too little or too briefly to stand out from the disturbances"


def undetermined_effects(assessment: Assessment) -> Iterator[str]:
    if (responses := assessment.responses) is None:
        return
    rows = responses[~responses.determined]
    names = assessment.model.signals.inputs
    causes = {name: _cause(assessment, names.index(name)) for name in rows.input.unique()}
    for cause, own in rows.groupby(rows.input.map(causes), sort=False):
        effects = _effects(list(zip(own.input, own.output, strict=True)))
        if own.input.nunique() > 1:
            cause = re.sub("^it ", "each ", cause)
        advice = _advice(assessment, list(own.input.unique()))
        text = f"The log does not determine the effect {effects}, since {cause}."
        yield Note("not_determined", f"{text} {advice}")


def _effects(pairs: list[tuple[str, str]]) -> str:
    """Names exactly these pairs of an input and an output, in as few words as it can."""
    outputs_of: dict[str, list[str]] = {}
    for source, target in pairs:
        outputs_of.setdefault(repr(source), []).append(repr(target))
    inputs_of: dict[tuple[str, ...], list[str]] = {}
    for source, targets in outputs_of.items():
        inputs_of.setdefault(tuple(targets), []).append(source)
    return ", nor that ".join(
        f"of {abridged(sources)} on {abridged(list(targets))}"
        for targets, sources in inputs_of.items()
    )


def moved_by_update(assessment: Assessment) -> Iterator[str]:
    """The gains that have left the interval of the model before."""
    if assessment.result.parent is None or assessment.responses is None:
        return
    before = middle_rows(assessment.result.parent).itertuples()
    for old, new in zip(before, assessment.responses.itertuples(), strict=True):
        kind = "ramp" if old.ramp or new.ramp else "gain"
        low = getattr(old, f"{kind}_low")
        high = getattr(old, f"{kind}_high")
        value = getattr(new, kind)
        if not low <= value <= high and not np.isclose(value, getattr(old, kind), 0.01, 0):
            model = assessment.result.model
            unit = gain_unit(model.units.get(old.output), model.units.get(old.input))
            unit = rate_unit(unit, model.sampling) if kind == "ramp" else unit
            text = (
                f"The update moved the {kind} of {old.input!r} → {old.output!r} from "
                f"{figure(getattr(old, kind))} to {quantity(value, unit)}. Tune any "
                "controller again."
            )
            yield Note("updated", text)


def _cause(assessment: Assessment, column: int) -> str:
    """Says why an input's effect is not determined. The input is called "it"."""
    box_jenkins = assessment.result.box_jenkins
    names = assessment.model.signals.inputs
    if box_jenkins is None:
        return _TOO_LITTLE
    inputs = np.vstack([part.u for part in box_jenkins.parts])
    likeness = np.abs(np.atleast_2d(np.corrcoef(inputs.T))[column])
    together = [repr(names[other]) for other in np.flatnonzero(likeness > _TOGETHER)]
    if any(box_jenkins.laws):
        law = names[next(index for index, law in enumerate(box_jenkins.laws) if law)]
        return (
            f"{law!r} is a fixed function of the outputs. Unless the plant has no lag at all, "
            "which known.closed_loop=false declares, this model is only a controller's inverse"
        )
    if narrow_band(box_jenkins.parts)[column]:
        return "it is a single sine wave"
    if len(together) > 1:
        return f"{' and '.join(together)} move together"
    if assessment.result.closed_loop and column in (box_jenkins.controlled or box_jenkins.fed_back):
        return "a controller moves it, and the set point moves too little"
    if moves_once(estimation_data(assessment.result.dataset))[column]:
        return "it moves in only one stretch of the record"
    return _TOO_LITTLE


def _advice(assessment: Assessment, names: list[str]) -> str:
    """Says how to settle the effects of the inputs `names`."""
    model = assessment.model
    if not set(names) & set(model.signals.columns):
        return "To settle it, log more switches between its modes."
    box_jenkins = assessment.result.box_jenkins
    controlled = {model.signals.inputs[i] for i in box_jenkins.controlled} if box_jenkins else set()
    loop = ", with --loop if the controller must stay on" * bool(controlled & set(names))
    return (
        f"Do not rely on that effect. If nobody can set the input, log for longer. Otherwise, this "
        f"command plans a test that settles it{loop}: "
        f"{plan_command(model, assessment.model_file, names)}"
    )
