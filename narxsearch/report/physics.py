"""Whether a user's equations are good enough, and what their residuals follow."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.notes import Note
from narxsearch.data.record import Array
from narxsearch.model.bands import independent_samples
from narxsearch.numerics.filters import bank_poles, low_pass
from narxsearch.numerics.ridge import cross_validated_ridge
from narxsearch.report.assessment import Assessment
from narxsearch.thresholds import EXACT, gains_enough
from narxsearch.words import abridged

# The equations are clearly worse if the black box has this share less error, beyond luck.
_CLEARLY = 0.15
# Residuals follow a signal if it explains this share of their variance.
_FOLLOWS = 0.1
_BLOCKS = 3


class Followed(NamedTuple):
    """The signal that explains the largest `share` of an output's residuals."""

    signal: str
    output: str
    share: float
    values: Array
    residuals: Array
    explained: Array


def comparison(assessment: Assessment) -> dict[str, Any] | None:
    """Returns the errors of the equations and of the black box, on the same held-out rows."""
    result = assessment.result
    if result.equations is None or result.black_box is None:
        return None
    if result.black_box.horizon != assessment.horizon:
        return None
    other = result.black_box.held_out_errors
    # On a long log the black box holds out only the last fold.
    folds = result.equations.held_out_errors[-len(result.data.levels[-1]) :]
    own = np.vstack(folds)
    before, after = (
        float(np.mean(rms_of(e) / assessment.usual_spread)) + EXACT for e in (own, other)
    )
    count = independent_samples(own / assessment.usual_spread) if np.isfinite(before) else np.inf
    return {
        "equations_rmse": float(rms_of(own).mean()),
        "rmse": float(rms_of(other).mean()),
        "n_parameters": result.black_box.model.n_parameters,
        "is_clearly_better": gains_enough(before, after, _CLEARLY, max(count, 10)),
    }


def physics_summary(assessment: Assessment) -> dict[str, Any]:
    """Returns what `result.json` holds of a fit of equations."""
    equations = assessment.result.equations
    assert equations is not None
    compared = comparison(assessment)
    followed = followed_signal(assessment) if compared and compared["is_clearly_better"] else None
    return {
        "family": "physics",
        "parameters": assessment.model.parameters().to_dict("records"),
        "learnt": equations.selected.task.structure.learns,
        "n_fits": len(equations.fits),
        "black_box": compared,
        "residuals_follow": followed and followed.signal,
    }


def followed_signal(assessment: Assessment) -> Followed | None:
    """Regresses the residuals on filtered functions of each input and state, and returns the best.

    A term that is missing from a rate reaches the outputs through a lag, hence the filters.
    """
    model = assessment.model.continuous
    washout = model.washout
    recordings = assessment.result.data.abridged
    with warnings.catch_warnings(action="ignore"):
        horizon = assessment.horizon
        starts = [r.y if horizon else r.y[:washout] for r in recordings]
        states = [model.states(r.u, y) for r, y in zip(recordings, starts, strict=True)]
        runs = [
            model.predict(r.u, y, horizon) if horizon else model.simulate(r.u, y)
            for r, y in zip(recordings, starts, strict=True)
        ]
    residuals = np.vstack([r.y - run for r, run in zip(recordings, runs, strict=True)])
    is_scored = np.concatenate([np.arange(len(r)) >= washout for r in recordings])
    signals = dict(zip(model.signals.inputs, np.vstack([r.u for r in recordings]).T, strict=True))
    signals |= {name: np.concatenate([own[name] for own in states]) for name in states[0]}
    found = []
    for name, values in signals.items():
        if not (np.isfinite(values).all() and values.std() > 0):
            continue
        x = (values - values.mean()) / values.std()
        bends = np.column_stack([x, x**2, x**3 / 3, np.tanh(10 * values / values.std())])
        lagged = [low_pass(bends, pole) for pole in bank_poles(len(x) / 10)]
        features = np.column_stack([np.ones(len(x)), bends, *lagged])
        for output, errors in zip(model.signals.outputs, residuals.T, strict=True):
            rows = is_scored & np.isfinite(errors)
            if rows.sum() > features.shape[1] and errors[rows].var() > 0:
                own = errors[rows]
                left = cross_validated_ridge(features[rows], own[:, None], _BLOCKS).errors[:, 0]
                share = 1 - np.mean(left**2) / own.var()
                found.append(Followed(name, output, float(share), values[rows], own, own - left))
    best = max(found, key=lambda each: each.share, default=None)
    return best if best and best.share > _FOLLOWS else None


def worse_than_black_box(assessment: Assessment) -> Iterator[str]:
    compared = comparison(assessment)
    if not (compared and compared["is_clearly_better"]):
        return
    advice = "No single input or state explains their residuals, so a state may be missing."
    if followed := followed_signal(assessment):
        advice = (
            f"The residuals of {followed.output!r} follow {followed.signal!r}, which explains "
            f"{followed.share:.0%} of them. Add a term in it, or let "
            f"learn({followed.signal}) find one."
        )
    yield Note(
        "worse_than_black_box",
        f"The equations are clearly worse than a black box: their held-out RMSE is "
        f"{compared['equations_rmse']:.3g}, against {compared['rmse']:.3g}. {advice}",
    )


def undetermined_parameters(assessment: Assessment) -> Iterator[str]:
    if assessment.result.equations is None:
        return
    table = assessment.model.parameters()
    # A parameter that was dropped needs no warning.
    table = table[(table.cause != "") & ~((table.value == 0) & table.name.isin(assessment.sdrr))]
    groups = table.groupby("cause", sort=False)
    causes = [f"{abridged(list(map(repr, own.name)))} ({cause})" for cause, own in groups]
    if causes:
        yield Note(
            "parameter_not_determined",
            f"These parameters are not determined: {'; '.join(causes)}. Fix one at a value that "
            "you know, or fit a log that moves the plant more.",
        )
