"""Finding a log's angles, counters and limits: the declared ones, and the evident ones."""

import math

import numpy as np

from narxsearch.data.conventions import Angle, Convention, Conventions, Counter, Declared, Limits
from narxsearch.data.gaps import mean_of, rms_of, runs_of, usual_interval
from narxsearch.data.notes import Note
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis.bad_values import error_codes
from narxsearch.diagnosis.quick_model import QuickModel
from narxsearch.errors import NarxError
from narxsearch.thresholds import FEWEST_ROWS, MOST_ROWS

# Degrees and radians, each logged from zero or around zero, as (period, origin).
_USUAL_ANGLES = ((360.0, 0.0), (360.0, -180.0), (math.tau, 0.0), (math.tau, -math.pi))
# An angle that leaves less of the circle unvisited goes round.
_UNVISITED = 1 / 8
# So many events make a pattern.
_SEVERAL = 3
# A fit is clearly poor if its error is this share of the output's spread.
_POOR = 0.5


def find_conventions(
    recordings: list[Recording], signals: Signals, declared: Declared, treat: Treat
) -> tuple[Conventions, list[str]]:
    """The conventions of recordings as logged, and a note on each that nobody declared.

    Raises:
        NarxError: If an output seems to wrap at an unusual period, and cannot be fitted as it is.
    """
    if declared.inherited is not None or not recordings:
        return declared.inherited or Conventions(), []
    n_outputs = len(signals.outputs)
    log = _Columns(recordings)
    periods = dict(declared.periods)
    found: dict[int, Convention] = dict(declared.limits)
    notes: list[str] = []
    for place, name in enumerate(signals.names):
        is_output = place < n_outputs
        is_declared = place in periods or place in declared.counters or place in found
        if len(log.known(place)) < FEWEST_ROWS and not is_declared:
            continue
        if place in periods:
            found[place] = _angle(log, place, periods[place], is_output)
        elif place in declared.counters:
            found[place] = _counter(log, place)
        elif is_declared:
            continue
        elif treat.jumps and (period := _evident_period(log, place, found, is_output)):
            found[place] = _angle(log, place, period, is_output)
        elif treat.jumps and is_output and _is_restarting_counter(log, place):
            found[place] = _counter(log, place)
        elif treat.limits and is_output and (limits := _evident_limits(log, place)):
            found[place] = limits
        if place in found and not is_declared:
            notes.append(_note(name, found[place]))
        elif treat.jumps and is_output and not is_declared:
            _refuse_unknown_wraps(log, place, name)
    _link_turning_angles(log, found, n_outputs)
    ordered = sorted(found.items())
    inputs = tuple((place - n_outputs, each) for place, each in ordered if place >= n_outputs)
    return Conventions(inputs, tuple(pair for pair in ordered if pair[0] < n_outputs)), notes


class _Columns:
    """All recordings end to end, outputs first, without error codes."""

    def __init__(self, recordings: list[Recording]) -> None:
        self.values = np.vstack([np.hstack([each.y, each.u]) for each in recordings])
        self.inputs = self.values[:, recordings[0].y.shape[1] :]
        self.owners = np.repeat(np.arange(len(recordings)), [len(each) for each in recordings])
        for column in self.values.T:
            if not np.isnan(column).all():
                column[error_codes(column)[0]] = np.nan

    def known(self, place: int) -> Array:
        return self.values[~np.isnan(self.values[:, place]), place]

    def steps(self, place: int) -> tuple[np.ndarray, Array, Array]:
        """Each row that has a measurement before it, that measurement, and its own."""
        rows = np.flatnonzero(~np.isnan(self.values[:, place]))
        is_same = np.diff(self.owners[rows]) == 0
        earlier, later = rows[:-1][is_same], rows[1:][is_same]
        return later, self.values[earlier, place], self.values[later, place]

    def errors(self, place: int, *, changes: bool = False) -> Array:
        """The errors of a quick model of an output, in the first rows."""
        output = self.values[:MOST_ROWS, place]
        everywhere = np.ones(len(output), bool)
        return QuickModel(self.inputs[:MOST_ROWS], output, everywhere, changes=changes).errors()

    def explains(self, place: int, jumps: np.ndarray) -> bool:
        """Whether the inputs give most of an output's `jumps`, which index its `steps`."""
        rows, earlier, later = self.steps(place)
        jumps = jumps & (rows < MOST_ROWS)
        left = np.abs(self.errors(place, changes=True)[rows[jumps]] / (later - earlier)[jumps])
        return bool(len(left) and np.median(left) < 0.5)


def _note(name: str, convention: Convention) -> Note:
    code, key = {
        Angle: ("angle", "jumps"),
        Counter: ("counter", "jumps"),
        Limits: ("limits", "limits"),
    }[type(convention)]
    text = f"The log shows that {name!r} {convention.describe()}; treat.{key}=false ignores this."
    return Note(code, text)


def _angle(log: _Columns, place: int, period: float, is_output: bool) -> Angle:
    """Returns an angle's convention, cut in the middle of the widest arc that it does not visit."""
    values = log.known(place)
    origin = -period / 2 if values.min(initial=0) < -period / 100 else 0.0
    centre = origin + period / 2
    start, width = _widest_gap(values - origin, period)
    if width >= _UNVISITED * period:
        centre = origin + start + width / 2 - period / 2
        centre -= period * (centre > origin + period / 2 and start + width < period)
    return Angle(period, origin, float(centre), unwraps=is_output)


def _widest_gap(values: Array, period: float) -> tuple[float, float]:
    ordered = np.sort(values % period) if len(values) else np.zeros(1)
    widths = np.diff(ordered, append=ordered[0] + period)
    return float(ordered[widths.argmax()]), float(widths.max())


def _follows(log: _Columns, one: int, other: int, period: float) -> bool:
    """Whether two angles mostly point the same way."""
    cosines = np.cos((log.values[:, one] - log.values[:, other]) * math.tau / period)
    return bool(mean_of(cosines) > 0.5)


def _link_turning_angles(log: _Columns, found: dict[int, Convention], n_outputs: int) -> None:
    """Unwraps each input that goes round with an output, and starts both in the same turn."""
    angles = {place: each for place, each in found.items() if isinstance(each, Angle)}
    for place, angle in ((p, each) for p, each in angles.items() if p >= n_outputs):
        if _widest_gap(log.known(place), angle.period)[1] >= _UNVISITED * angle.period:
            continue
        for output, other in angles.items():
            is_alike = output < n_outputs and other.period == angle.period
            if is_alike and _follows(log, place, output, angle.period):
                found[place] = Angle(angle.period, angle.origin, angle.centre, True)
                found[output] = Angle(
                    other.period, other.origin, other.centre, True, place - n_outputs
                )


def _wraps(log: _Columns, place: int, period: float) -> np.ndarray | None:
    """The steps at which a signal wraps, if all its large steps are ordinary ones that wrap."""
    _, earlier, later = log.steps(place)
    sizes = np.abs(later - earlier)
    jumps = sizes > 3 / 4 * period
    ordinary = sizes[sizes < period / 4]
    if not jumps.any() or len(sizes) - len(ordinary) > 1.1 * jumps.sum() or jumps.mean() > 0.5:
        return None
    values = log.known(place)
    middle = (values.min() + values.max()) / 2
    # A sensor that drops to zero has only one value on that side.
    is_varied = all(
        len(np.unique(values[side])) > _SEVERAL for side in (values < middle, values > middle)
    )
    is_ordinary = np.median(period - sizes[jumps]) <= np.quantile(ordinary, 0.995)
    return jumps if is_varied and is_ordinary else None


def _evident_period(
    log: _Columns, place: int, found: dict[int, Convention], is_output: bool
) -> float | None:
    values = log.known(place)
    for period, origin in _USUAL_ANGLES:
        slack = 1e-3 * period
        if values.min() < origin - slack or values.max() > origin + period + slack:
            continue
        if np.ptp(values) < 3 / 4 * period:
            continue
        if (jumps := _wraps(log, place, period)) is not None:
            return None if is_output and log.explains(place, jumps) else period
        # A command moves in steps of any size, so only the angle that follows it can tell.
        for other, angle in found.items() if not is_output else ():
            is_alike = isinstance(angle, Angle) and angle.period == period
            if is_alike and _follows(log, place, other, period):
                return period
    return None


def _refuse_unknown_wraps(log: _Columns, place: int, name: str) -> None:
    values = log.known(place)
    span = float(np.ptp(values))
    jumps = _wraps(log, place, span) if span else None
    if jumps is None or jumps.sum() < _SEVERAL or np.diff(np.sort(values)).max() > span / 4:
        return
    if rms_of(log.errors(place)) > _POOR * values.std() and not log.explains(place, jumps):
        raise NarxError(
            f"{name!r} jumps {jumps.sum()} times between the two ends of its range, as an angle "
            f"does, and no input explains that. If it wraps, give its period, which is about "
            f"{span:.4g}, as known.angles.{name}=PERIOD. If not, set treat.jumps=false"
        )


def _counter(log: _Columns, place: int) -> Counter:
    rows, earlier, later = log.steps(place)
    restarts = (later < earlier / 2) & (earlier > 0)
    usual = float(mean_of((later - earlier)[~restarts])) / usual_interval([log.values[:, [place]]])
    at = rows[restarts]
    spans = np.diff(at)[np.diff(log.owners[at]) == 0]
    if len(spans) < 2:
        return Counter(usual)
    interval = int(np.median(spans))
    # A change to or from summer time, or a missing row, moves a few of the restarts.
    return Counter(usual, interval if np.mean(spans == interval) >= 3 / 4 else None)


def _is_restarting_counter(log: _Columns, place: int) -> bool:
    """Whether an output nearly always rises, apart from several falls to about zero."""
    _, earlier, later = log.steps(place)
    restarts = (later < earlier / 2) & (earlier > 0)
    if not _SEVERAL <= restarts.sum() <= len(later) / 10:
        return False
    rises = (later - earlier)[~restarts]
    counts_up = np.mean(rises < 0) <= 0.02 and np.mean(rises > 0) >= 0.2
    is_from_zero = np.abs(later[restarts]).max() <= 2 * rises.max()
    # One that always falls from the same value, and not at regular times, wraps like an angle.
    wraps = np.ptp(earlier[restarts]) <= 2 * rises.max() and not _counter(log, place).interval
    return bool(counts_up and is_from_zero and not wraps and not log.explains(place, restarts))


def _evident_limits(log: _Columns, place: int) -> Limits | None:
    values = log.known(place)
    low, high = (_evident_floor(sign * values) for sign in (1, -1))
    return None if low is high is None else Limits(low, None if high is None else 0.0 - high)


def _evident_floor(values: Array) -> float | None:
    """The least value, if the signal runs into it again and again, and piles up there."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < FEWEST_ROWS:
        return None
    nearby = counts[1:][levels[1:] - levels[0] <= 0.02 * np.ptp(levels)].sum()
    if counts[0] < max(FEWEST_ROWS / 2, _SEVERAL * max(nearby, np.sort(counts[1:-1])[-1])):
        return None
    # A signal that only settles at a value arrives there by the smallest step that is logged.
    arrivals = [values[start - 1] - levels[0] for start, _ in runs_of(values == levels[0]) if start]
    is_abrupt = len(arrivals) >= _SEVERAL and np.median(arrivals) > _SEVERAL * np.diff(levels).min()
    return float(levels[0]) if is_abrupt else None
