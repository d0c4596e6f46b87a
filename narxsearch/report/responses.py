"""What the log leaves open about the responses, why, and which test would settle it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from narxsearch.data.gaps import abridged, rms_of
from narxsearch.data.notes import Note
from narxsearch.data.splits import estimation_data
from narxsearch.diagnosis.excitation import moves_once, narrow_band
from narxsearch.report.assessment import Assessment, middle_rows

# Inputs move together if they are this correlated.
_TOGETHER = 0.95
# A test moves the output by so many times its usual error, and the input by a share of its range.
_ABOVE_ERRORS = 5
_SHARES = (0.25, 1.0)
_SHORTEST_HOLD = 20
_TOO_LITTLE = "it moves too little, or too briefly, beside what the model cannot explain"


def undetermined_effects(assessment: Assessment) -> Iterator[str]:
    if (responses := assessment.responses) is None:
        return
    rows = responses[~responses.determined]
    names = assessment.model.signals.inputs
    causes = {name: _cause(assessment, names.index(name)) for name in rows.input.unique()}
    for cause, own in rows.groupby(rows.input.map(causes), sort=False):
        inputs, outputs = (
            abridged(list(map(repr, own[side].unique()))) for side in ("input", "output")
        )
        first = own.iloc[0]
        if are_several := own.input.nunique() > 1:
            cause = re.sub("^it ", "each ", cause)
        text = (
            f"Not determined: the effect of {inputs} on {outputs}, since {cause}. "
            f"{_test(assessment, names.index(first.input), first)}"
        )
        yield Note("not_determined", text + " Then test the others likewise." * are_several)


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
            text = (
                f"The update moved the {kind} of {old.input!r} → {old.output!r} from "
                f"{getattr(old, kind):.3g} to {value:.3g}."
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
        return "it holds one frequency only"
    if len(together) > 1:
        return f"{' and '.join(together)} move together"
    if assessment.result.closed_loop and column in (box_jenkins.controlled or box_jenkins.fed_back):
        return "a controller moves it, and the set point moves too little"
    if moves_once(estimation_data(assessment.result.dataset))[column]:
        return "it moves in only one stretch of the record"
    return _TOO_LITTLE


def _test(assessment: Assessment, column: int, row: Any) -> str:
    model = assessment.model
    result = assessment.result
    recordings = estimation_data(result.dataset)
    step = model.sample_time or 1
    span = np.ptp(np.concatenate([recording.u[:, column] for recording in recordings]))
    error = rms_of(result.held_out_errors)[model.signals.outputs.index(row.output)]
    wanted = _ABOVE_ERRORS * error / abs(row.gain) if row.gain else np.inf
    size = np.clip(np.nan_to_num(wanted, nan=np.inf), *np.multiply(_SHARES, span))
    longest = max(map(len, recordings)) / 4
    samples = np.nan_to_num(row.settling_time / step, nan=longest, posinf=longest)
    samples = max(samples, model.washout, _SHORTEST_HOLD)
    hold = f"{samples:.0f} samples"
    if model.sampling and model.sampling.unit:
        suited = model.sampling.suited_to(samples)
        hold = f"{samples * suited.size:.3g} {suited.unit}"
    amount = f"{size:.2g} {model.units.get(row.input, '')}".rstrip()
    return (
        f"To settle it, step {row.input!r} alone by {amount}, up and down, and hold it for {hold} "
        "each time, four times or more."
    )
