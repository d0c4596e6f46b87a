"""What has changed between a model and the plant in a new log.

The model's errors are regressed on what a change of each input's gain or speed would do, under a
model of the disturbance. So a controller in the new log does not pass for a change.
"""

from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.box_jenkins import BoxJenkins, Form
from narxsearch.diagnosis.control_law import control_laws
from narxsearch.diagnosis.identification import LAST_STEPS, NOISES
from narxsearch.diagnosis.inference import covariance_rows
from narxsearch.diagnosis.series import Series, scaled_parts
from narxsearch.model.model import Model
from narxsearch.model.observer.start import runs_after_washout
from narxsearch.numerics.filters import low_pass
from narxsearch.thresholds import MATERIAL, SIGNIFICANT

# An effect below this share of the output's spread is too small to have changed.
_NEGLIGIBLE = 0.02
_KINDS = ("gain", "time constant", "delay")
_NUDGE = 0.05
# A time constant can be told if it fits into the log so many times.
_SETTLINGS = 8
# The share of its own error that the run of an unstable model keeps.
_MEMORY_IF_UNSTABLE = 0.1


class Change(NamedTuple):
    """A change in one input's effect on one output.

    Attributes:
        kind: One of `_KINDS`. A delay is in samples, and the others are shares of the model's.
        is_clear: Whether it is beyond both chance and what the model itself is unsure of.
    """

    input: str
    output: str
    kind: str
    size: float
    error: float
    is_clear: bool

    def __str__(self) -> str:
        pair = f"{self.input!r} → {self.output!r}"
        width = 1.645 * self.error
        if self.kind != "delay":
            return (
                f"The {self.kind} of {pair} is {1 + self.size:.2f} ± {width:.2f} times the model's."
            )
        way = "later" if self.size > 0 else "sooner"
        return f"The response of {pair} comes {abs(self.size):.2g} ± {width:.2g} samples {way}."


def changes_in(model: Model, recordings: list[Recording]) -> list[Change]:
    """The change of each effect, with its standard error.

    Empty if the log shows only its controller, or the model has no input.
    """
    scaling = model.scaling
    signals = model.signals
    system = model.system
    parts = scaled_parts(recordings, scaling, model.washout)
    if not signals.inputs or "controller" in control_laws(parts):
        return []
    is_unstable = system.slowest_pole > 1 + 1 / max(map(len, parts))
    kept = _MEMORY_IF_UNSTABLE if is_unstable and not system.n_saturated else 1.0
    washout = max(model.washout, 1)

    def run_on(inputs: list[Array]) -> Array:
        rows = [np.hstack([part.y, u]) for u, part in zip(inputs, parts, strict=True)]
        return np.vstack(runs_after_washout(system, rows, washout, kept))

    run = run_on([part.u for part in parts])
    columns = []
    mean = np.vstack([part.u for part in parts]).mean(axis=0)
    for unit, pole in zip(np.eye(len(mean)), _poles(model, max(map(len, parts))), strict=True):
        lagging = [low_pass(part.u - part.u[0], pole) + part.u[0] - part.u for part in parts]
        slower = [p.u + _NUDGE * unit * lag for p, lag in zip(parts, lagging, strict=True)]
        larger = [part.u + _NUDGE * unit * (part.u - mean) for part in parts]
        later = [p.u - _NUDGE * unit * np.diff(p.u, axis=0, prepend=p.u[:1]) for p in parts]
        columns += [(run_on(u) - run) / _NUDGE for u in (larger, slower, later)]
    effects = np.stack(columns, axis=1)
    errors = np.vstack([part.y[washout:] for part in parts]) - run
    if not (np.abs(effects) < 1e6).all():
        return []
    ends = np.cumsum([len(part[washout:]) for part in parts[:-1]], dtype=int)
    left = [Recording(np.empty((len(own), 0)), own) for own in np.split(errors, ends)]
    own_errors = _relative_errors(model)
    found = []
    for output, name in enumerate(signals.outputs):
        series = Series(left, output)
        extra = effects[~np.isnan(errors[:, output]), :, output]
        starts = (BoxJenkins(series, Form(()), np.array(noise), extra=extra) for noise in NOISES)
        fit = min((start.descended(LAST_STEPS) for start in starts), key=lambda fit: fit.cost)
        sizes = fit.linear[fit.extra_places]
        spreads = np.linalg.norm(covariance_rows(fit)[:, len(fit.shape) + fit.extra_places], axis=0)
        swings = rms_of(extra - extra.mean(axis=0))
        for place, (size, error) in enumerate(zip(sizes, spreads, strict=True)):
            column, kind = divmod(place, len(_KINDS))
            if (effect := swings[place - kind]) > _NEGLIGIBLE and swings[place] > 1e-9 * effect:
                # As shares of the input's whole effect.
                share, share_error = np.array([abs(size), error]) * swings[place] / effect
                is_clear = share > max(
                    SIGNIFICANT * np.hypot(share_error, own_errors[column, output] / 2), MATERIAL
                )
                found.append(
                    Change(signals.inputs[column], name, _KINDS[kind], size, error, bool(is_clear))
                )
    return found


def _poles(model: Model, n_rows: int) -> Array:
    """Returns the pole of a lag that is as quick as each input's strongest response.

    It is 0 where the log cannot tell a slower response from a weaker one, as for an integrator.
    """
    responses = np.abs(model.experiments.scaled_responses(np.arange(n_rows))[1]).max(axis=-1)
    lags = np.maximum((responses >= 0.63 * responses.max(axis=0)).argmax(axis=0), 1)
    return np.exp(-1 / lags) * (lags < min(n_rows, model.experiments.length) / _SETTLINGS)


def _relative_errors(model: Model) -> Array:
    """The standard error of each response as a share of its size, as (inputs, outputs)."""
    if model.uncertainty is None:
        return np.zeros((len(model.signals.inputs), len(model.signals.outputs)))
    responses = np.abs(model.experiments.scaled_responses(model.uncertainty.times.astype(int))[1])
    shares = model.uncertainty.errors[1] / np.maximum(responses, 1e-12)
    return np.minimum(np.median(shares, axis=0), MATERIAL)
