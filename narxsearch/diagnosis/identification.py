"""Choosing the form of a Box–Jenkins model: dead times, an integrator, an unstable pole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from narxsearch.data.record import Array
from narxsearch.diagnosis.box_jenkins import BoxJenkins, Form, lag_shape
from narxsearch.diagnosis.inference import step_errors, step_responses
from narxsearch.diagnosis.series import Series
from narxsearch.thresholds import CERTAIN, SIGNIFICANT

# D and C to start from: a drift under noise, a smooth disturbance under noise, and a brief one.
NOISES = ([3.0, 0.0, 0.5, 0.0], [4.3, -2.0, 2.3, -1.0], [0.5, 0.0, 0.0, 0.0])
# Time constants to start from, in samples.
_FIRST_LAGS = (10, 30)
_FIRST_STEPS = 15
LAST_STEPS = 40


@dataclass(frozen=True)
class Choices:
    """The structures that a Box–Jenkins model of one output may have.

    Attributes:
        delays: For each input, the delays to try. The first is the usual one.
        integrates: Whether the output integrates, or None to find out.
        gains: For each input, the least and the greatest gain.
        rates: Likewise, if the output integrates.
    """

    delays: Sequence[Sequence[int]]
    integrates: bool | None = None
    gains: Array | None = None
    rates: Array | None = None

    def with_direct(self, inputs: set[int]) -> "Choices":
        """Returns the choices in which only these `inputs` keep a delay of 0."""
        delays = [[d for d in own if d or i in inputs] for i, own in enumerate(self.delays)]
        return replace(self, delays=delays)


@dataclass(frozen=True)
class Identified:
    """The Box–Jenkins models that were fitted to one output.

    Attributes:
        best: The chosen one, without what the log does not call for.
        full: The same with all its parameters. Its errors allow for those being needed after all.
        rivals: The others, each with its excess of cost.
    """

    best: BoxJenkins
    full: BoxJenkins
    rivals: list[tuple[BoxJenkins, float]]

    def step_errors(self, times: np.ndarray) -> Array:
        """Independent errors of the best one's step responses, as (any, times, inputs).

        A rival that is z standard errors less likely shows that the error is at least its
        distance over z. For each input, the rival that shows the most is added.
        """
        own = step_responses(self.best, times)
        errors = step_errors(self.full, times)
        shown = np.array(
            [
                (step_responses(rival, times) - own) / np.sqrt(2 * max(excess, 1))
                for rival, excess in [(self.full, 0), *self.rivals]
            ]
        )
        shown = np.nan_to_num(shown, posinf=0, neginf=0)
        # As a share of the error at each time, so that no one time scale decides.
        shares = np.abs(shown) / (np.linalg.norm(errors, axis=0) + 1e-12)
        strongest = np.log1p(shares**2).sum(axis=1).argmax(axis=0)
        return np.concatenate([errors, shown[np.unique(strongest)]])


def identify(series: Series, choices: Choices, thorough: bool = True) -> Identified:
    """Fit several forms, and choose among them by Schwarz's criterion.

    Unless it is `thorough`, there is one start, and dead times stay as its scan found them.
    """
    price = np.log(len(series.y)) / 2
    fits: list[BoxJenkins] = []

    def criterion(model: BoxJenkins) -> float:
        form = model.form
        n_late = sum(d != usual[0] for d, usual in zip(form.delays, choices.delays, strict=True))
        # An integrator fixes one pole of each input.
        n_fixed = form.integrates * series.n_inputs
        return model.cost + price * (n_late + 2 * form.shared_pole - n_fixed)

    def tried(start: BoxJenkins, steps: int = _FIRST_STEPS) -> BoxJenkins:
        """Fits a model from this start, and returns the best so far."""
        fit = start.descended(steps)
        is_unfounded = fit.form.shared_pole and fit.pole <= 1
        is_unfounded |= fit.form.integrates and not (choices.integrates or _ramps(fit))
        if not fits or (fit.cost < np.inf and not is_unfounded):
            fits.append(fit)
        return min(fits, key=criterion)

    rng = np.random.default_rng(0)

    def hopped(model: BoxJenkins) -> BoxJenkins:
        """Fits again from random moves of the lags, since the likelihood has several peaks."""
        for noise in NOISES * thorough:
            lags = model.shape[4:] + rng.normal(size=len(model.shape) - 4)
            model = tried(replace(model, shape=np.r_[noise, np.minimum(lags, 0)]))
        return model

    best = tried(_scanned(series, choices))
    # A dead time that a scan took by chance would otherwise stay.
    if (usual := Form(tuple(d[0] for d in choices.delays), best.form.integrates)) != best.form:
        best = tried(replace(best, form=usual))
    for noise, lag in zip(NOISES[: 2 * thorough], _FIRST_LAGS, strict=False):
        # Single lags have fewer false peaks, and lead the full form to the right one.
        simple = BoxJenkins(series, best.form, np.r_[noise, best.shape[4:]])
        for index in range(series.n_inputs):
            simple = simple.with_one_lag(index, np.exp(-1 / lag) * (not best.form.integrates))
        best = tried(replace(simple.descended(LAST_STEPS), form=best.form))
    if choices.integrates is None and not series.has_gaps and _seems_unstable(series):
        shape = np.r_[NOISES[-1], lag_shape(0.3) * series.n_inputs]
        best = tried(BoxJenkins(series, replace(usual, shared_pole=True), shape), LAST_STEPS)
    best = hopped(best)
    for index, direction in product(range(series.n_inputs * thorough), (-1, 1)):
        before = None
        while before is not best and (later := _shifted(best, index, direction, choices)):
            before = best
            best = tried(later)
    best = tried(hopped(best), LAST_STEPS)
    if choices.integrates is None and not best.form.shared_pole:
        # An integrator's F has no β, so its prior should cost nothing.
        shape = best.shape.copy()
        shape[5::2] = 0
        form = replace(best.form, integrates=True)
        start = replace(best, form=form, shape=shape)
        best = tried(start, LAST_STEPS)
        if fits[-1].form.integrates:
            # The other form's disturbance has made up for the ramp, and may be a false peak here.
            best = tried(replace(start, shape=np.r_[NOISES[0], shape[4:]]), LAST_STEPS)
    rivals = [
        (fit, min(fit.cost - best.cost, criterion(fit) - criterion(best)))
        for fit in fits
        if fit is not best and not (fit.form.shared_pole or best.form.shared_pole)
    ]
    rivals = [(fit, excess) for fit, excess in rivals if excess < SIGNIFICANT**2 / 2]
    full = best
    for index in range(series.n_inputs * thorough):
        # Either of its two poles may be the one that a zero has cancelled.
        starts = [best.with_one_lag(index, abs(p)) for p in np.roots(best.denominators[index])]
        simpler = [start.descended(_FIRST_STEPS) for start in (*starts, best.without_zero(index))]
        best = min(
            [best, *simpler],
            key=lambda fit: fit.cost - price * (len(fit.form.no_zero) + len(fit.form.one_lag)),
        )
    bounds = choices.rates if best.form.integrates else choices.gains
    return Identified(best if bounds is None else _within(best, bounds), full, rivals)


def _shifted(model: BoxJenkins, index: int, by: int, choices: Choices) -> BoxJenkins | None:
    """Returns the model with one input's delay changed, or None if that is not allowed."""
    delays = list(model.form.delays)
    delays[index] += by
    if not min(choices.delays[index]) <= delays[index] <= max(choices.delays[index]):
        return None
    return replace(model, form=replace(model.form, delays=tuple(delays)))


def _within(model: BoxJenkins, bounds: Array) -> BoxJenkins:
    """Holds each gain that leaves its bounds at the nearer one, and fits the rest again."""
    for _ in bounds:
        nearest = np.clip(model.gains, *bounds.T)
        free = (index for index in range(len(bounds)) if index not in dict(model.pinned))
        if (index := next((i for i in free if nearest[i] != model.gains[i]), None)) is None:
            break
        model = model.with_gain(index, float(nearest[index])).descended(LAST_STEPS)
    return model


def _scanned(series: Series, choices: Choices) -> BoxJenkins:
    """A start with a drift, and for each input the best lag and delay on a grid."""
    noise = NOISES[0]
    rows = series.rows
    line = series.measurements
    integrates = bool(choices.integrates)
    form = Form(tuple(delays[0] for delays in choices.delays), integrates)
    lags = np.geomspace(1, max(rows.ages.max() / 8, 2), 6)
    shapes = np.array([lag_shape(lag) for lag in lags])
    model = BoxJenkins(series, form, np.r_[noise, np.tile(shapes[2], series.n_inputs)])
    poles, zeros = model.noise

    def whitened(values: Array) -> Array:
        return line.over(zeros, line.times(poles, values))

    def responses(index: int, delay: int, pole: float) -> Array:
        lags = np.convolve([1, -pole], [1, -1.0 * integrates])
        return rows.over(
            lags, rows.held(series.u[:, index], delay) - rows.held(series.u[:, index], len(rows))
        )

    ages = rows.ages[series.measured]
    starts = [np.exp(-ages / lag) for lag in (*lags[1::2], np.inf)] + [ages] * integrates
    fixed = np.c_[whitened(np.transpose(starts)), line.over(zeros, line.pulses)]
    grids = [
        whitened(
            np.column_stack(
                [responses(index, d, np.exp(-1 / lag)) for d in delays for lag in lags]
            )[series.measured]
        )
        for index, delays in enumerate(choices.delays)
    ]
    target = whitened(series.y)
    chosen = [2] * series.n_inputs
    for index in list(range(series.n_inputs)) * min(series.n_inputs, 2):
        others = [grid[:, chosen[i]] for i, grid in enumerate(grids) if i != index]
        basis = np.linalg.qr(np.column_stack([fixed, *others]))[0]
        own, rest = (x - basis @ (basis.T @ x) for x in (grids[index], target))
        left = rest @ rest - (rest @ own) ** 2 / (np.sum(own**2, axis=0) + 1e-100)
        is_late = np.arange(len(left)) >= len(lags)
        costs = len(rest) * np.log(np.maximum(left, 1e-100)) + np.log(len(rest)) * is_late
        chosen[index] = int(costs.argmin())
    places, picks = np.divmod(np.array(chosen, int), len(lags))
    delays = tuple(own[place] for own, place in zip(choices.delays, places, strict=True))
    # An integrator's lag is the other pole.
    shape = np.r_[noise, (shapes[picks, ::-1] if integrates else shapes[picks]).ravel()]
    return BoxJenkins(series, replace(form, delays=delays), shape)


def _ramps(model: BoxJenkins) -> bool:
    """Whether a rate is clearly not zero, and soon most of the response. Else it imitates a lag."""
    length = max(int(model.series.rows.ages.max()), 2)
    errors = np.linalg.norm(step_errors(model, np.array([length - 1]))[:, 0], axis=0)
    early = max(length // 20, 2)
    shares = step_responses(model, np.array([early - 1]))[0] / (model.gains * early)
    is_certain = np.abs(model.gains) * length > CERTAIN * errors
    return bool((is_certain & (np.abs(shares - 1) < 1)).any())


def _seems_unstable(series: Series, order: int = 3) -> bool:
    """Whether a least-squares ARX model has a real pole outside the unit circle."""
    signals = np.c_[series.y, series.u]
    rows = series.rows
    past = np.hstack([rows.held(signals, lag + 1) for lag in range(order)])
    factors = np.linalg.lstsq(np.c_[past, np.ones(len(past))], series.y)[0]
    return bool(factors[: -1 : signals.shape[1]].sum() > 1)
