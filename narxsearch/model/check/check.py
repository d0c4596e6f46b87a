"""The check of a model on new recordings."""

import warnings
from typing import Any

import numpy as np

from narxsearch.data.arrays import as_recordings
from narxsearch.data.gaps import mean_of, rms_of, split_at_gaps
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import since_row
from narxsearch.data.translation import continuous
from narxsearch.data.treatments import EVERYTHING
from narxsearch.diagnosis.cleaning import clean
from narxsearch.diagnosis.control_law import control_laws
from narxsearch.diagnosis.series import scaled_parts
from narxsearch.errors import NarxError
from narxsearch.model.bands import independent_samples, normal_quantile
from narxsearch.model.check.changes import Change, OutputChanges, changes_in
from narxsearch.model.check.errors import TOLERATED, Comparison, frozen_rows
from narxsearch.model.check.parameters import ParameterChange, likeliest_parameters
from narxsearch.model.check.result import Check
from narxsearch.model.check.runs import Runs
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.threads import one_thread
from narxsearch.thresholds import FEWEST_ROWS, MATERIAL, SIGNIFICANT

# The share of a model's usual error that may be the same in all rows of a log.
_LASTING = 0.5


def check_arrays(model: Any, u: Any, y: Any) -> Check:
    """Checks a model on what a user passes, after the treatments that a fit would give it."""
    recordings = as_recordings(u, y, model.signals)[0]
    own = [continuous(recording, model.conventions) for recording in recordings]
    return check(model, [clean(each, model.signals, EVERYTHING)[0] for each in own])


def check(model: Any, recordings: list[Recording]) -> Check:
    """Checks a `Model` on clean recordings of its continuous signals."""
    least = model.washout + FEWEST_ROWS
    # They are split as logged, since cleaning may have left out all that a frozen sensor gave.
    pieces = split_at_gaps([Recording(r.u, r.as_logged().y, r.y) for r in recordings])
    recordings = [Recording(r.u, r.as_logged().y, r.y) for r in pieces]
    if not (recordings := [recording for recording in recordings if len(recording) >= least]):
        raise NarxError(f"the log is too short: a check needs {least} rows without a break")
    with np.errstate(all="ignore"), one_thread():
        comparison = Comparison.of(model, recordings)
        with warnings.catch_warnings(action="ignore"):
            return _check(model, recordings, comparison)


def _check(model: Any, recordings: list[Recording], comparison: Comparison) -> Check:
    logged = np.vstack([recording.as_logged().y for recording in recordings])
    frozen = np.transpose([frozen_rows(comparison, own, i) for i, own in enumerate(logged.T)])
    trusted = comparison._replace(measured=np.where(frozen, np.nan, comparison.measured))
    changes = [
        Change(None, name, "sensor", rows.mean(), rows.mean(), rows.mean(), np.inf, True)
        for name, rows in zip(model.signals.outputs, frozen.T, strict=True)
        if rows.any()
    ]
    # What came before a change would only dilute its estimate.
    onset = trusted.onset(model.washout + 2 * FEWEST_ROWS)
    outputs = np.split(trusted.measured, np.cumsum([len(each) for each in recordings])[:-1])
    whole = [Recording(each.u, y) for each, y in zip(recordings, outputs, strict=True)]
    later = since_row(whole, onset, model.washout)
    expected = rms_of(comparison.expected[onset:]) / model.scaling.output_scale
    estimated, differing, parameters = _estimated(model, later, expected)
    changes += estimated
    ratios = rms_of(trusted.relative_errors[onset if any(c.is_clear for c in estimated) else 0 :])
    differing |= ratios > TOLERATED
    changed = {change.output for change in changes if change.is_clear}
    unexplained = [
        name for name, differs in zip(model.signals.outputs, differing, strict=True) if differs
    ]
    unexplained = [name for name in unexplained if name not in changed]
    began = int(frozen.any(axis=1).argmax()) if frozen.any() else onset
    return Check(
        model=model,
        comparison=comparison._replace(measured=np.where(frozen, logged, comparison.measured)),
        estimates=sorted(changes, key=lambda change: -change.score),
        parameters=parameters,
        unexplained=unexplained,
        error_ratios=ratios,
        began=began if changed or unexplained else None,
    )


def _estimated(
    model: Any, recordings: list[Recording], expected: Array
) -> tuple[list[Change], np.ndarray, list[ParameterChange]]:
    """Returns the changes, whether each output differs, and any parameters that explain that."""
    differing = np.zeros(len(expected), bool)
    if not recordings:
        return [], differing, []
    washout = max(model.washout, 1)
    parts = scaled_parts(recordings, model.scaling, washout)
    dead_times = model.responses.dead_times().values() if model.signals.inputs else ()
    runs = Runs(model.system, parts, washout, [time or 0 for time in dead_times])
    # If an input is only a law of the outputs, the log shows the controller and not the plant.
    is_blind = bool(model.signals.inputs) and "controller" in control_laws(parts)
    changes = []
    costs = []
    for output, errors in enumerate((runs.measured - runs.usual).T):
        if np.sum(~np.isnan(errors)) < FEWEST_ROWS or not rms_of(errors) < 1e6:
            costs.append(np.inf)
            continue
        found = OutputChanges([], False, np.inf, errors)
        found = found if is_blind else changes_in(model, runs, output, expected[output])
        changes += found.changes
        differing[output] = found.differs
        costs.append(found.cost)
        # A gain acts about a level that the log does not tell, so it brings an offset of its own.
        has_other_gain = any(c.is_clear and c.kind == "gain" for c in found.changes)
        if model.band is not None and not has_other_gain:
            # The washout hands an offset to the model's state, which hides it for a while.
            hidden = np.abs(runs.transients[..., output]).sum(axis=1)
            left = found.errors[~(hidden > max(MATERIAL, np.median(hidden)))]
            changes.append(_offset(model, output, left, expected[output]))
    if not (isinstance(model.system, PhysicalSystem) and np.isfinite(costs).all()):
        return changes, differing, []
    return _with_parameters(likeliest_parameters(model, runs, sum(costs)), changes, differing)


def _offset(model: Any, output: int, errors: Array, expected: float) -> Change:
    """Returns the mean of the scaled `errors`, beside what the model's usual errors may give."""
    mean = float(mean_of(errors))
    passing = (1 - _LASTING**2) / independent_samples(errors - mean)
    error = expected * (_LASTING**2 + passing) ** 0.5
    ends = (mean + np.array([0, -1, 1]) * normal_quantile(0.9) * error).tolist()
    ends = [end * model.scaling.output_scale[output] for end in ends]
    score = abs(mean) / error
    name = model.signals.outputs[output]
    return Change(None, name, "offset", ends[0], ends[1], ends[2], score, bool(score > SIGNIFICANT))


def _with_parameters(
    parameters: list[ParameterChange], changes: list[Change], differing: np.ndarray
) -> tuple[list[Change], np.ndarray, list[ParameterChange]]:
    """Names the parameter in each change. A parameter's change is at least the likeliest one."""
    has_changed = differing.any() or any(change.is_clear for change in changes)
    if not (parameters and (has_changed or parameters[0].is_clear)):
        return changes, differing, []
    name = parameters[0].name if len(parameters) == 1 else None
    likeliest = max(changes, key=lambda change: change.score)
    named = [
        change._replace(is_clear=True, parameter=name)
        if change.is_clear or change is likeliest
        else change
        for change in changes
    ]
    return named, differing, parameters
