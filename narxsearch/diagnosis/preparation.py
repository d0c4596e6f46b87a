"""Makes a checked and split data set of recordings as they were logged."""

from dataclasses import dataclass, replace

import numpy as np

from narxsearch.data.conventions import NO_CONVENTIONS, Conventions, Declared
from narxsearch.data.gaps import mean_of, split_at_gaps, spread_of, usual_interval
from narxsearch.data.notes import Note, code_of
from narxsearch.data.record import Dataset, Recording, Signals, count_samples
from narxsearch.data.splits import estimation_data, interleave, split_tail
from narxsearch.data.translation import continuous
from narxsearch.data.treatments import EVERYTHING, Treat
from narxsearch.diagnosis.cleaning import clean_all
from narxsearch.diagnosis.conventions import find_conventions
from narxsearch.diagnosis.dead_time import proven_dead_times
from narxsearch.diagnosis.excitation import (
    in_stretches,
    is_step_test,
    rest_before,
    washout_before_moves,
    with_steady_start,
)
from narxsearch.diagnosis.jumps import without_jumps
from narxsearch.errors import NarxError, require_integer, require_number
from narxsearch.thresholds import FEWEST_ROWS
from narxsearch.words import counted

USUAL_WASHOUT = 50
# A recording scores at least this many samples, so that each of its parts gets one.
_LEAST_SCORED = 12
# A washout sees so many measurements, and lasts so many samples beyond a dead time.
_MEASUREMENTS_IN_WASHOUT = 3
_AFTER_DEAD_TIME = 20
_AT_REST = Note(
    "at_rest",
    "Few rows precede the first move, so the plant is taken to have been at rest before the "
    "record; treat.few_moves=false assumes nothing.",
)


@dataclass(frozen=True)
class Parts:
    """Validation and test data: recordings of their own, or a share of the end of `data`."""

    data: list[Recording]
    validation: float | list[Recording] = 0.25
    test: float | list[Recording] = 0.0


def prepare(
    signals: Signals,
    parts: Parts,
    washout: int | None = None,
    treat: Treat = EVERYTHING,
    declared: Declared | None = None,
) -> Dataset:
    """Makes a `Dataset` of recordings as logged: cleaned, split into parts and checked."""
    declared = declared or Declared()
    seen = _without_test(parts.data, parts.test)
    conventions, notes = find_conventions(seen, signals, declared, treat)
    parts = replace(parts, data=[with_row_before(each, declared) for each in parts.data])
    comparisons = []
    cleaned = {}
    for name, part in vars(parts).items():
        if isinstance(part, list):
            share = parts.test if name == "data" and isinstance(parts.test, float) else 0.0
            label = name * (name != "data")
            part = [continuous(recording, conventions) for recording in part]
            cleaned[name], said, compared = clean_all(part, signals, treat, label, share)
            notes += said
            comparisons += compared
    dataset = divide(
        signals,
        replace(parts, **cleaned),
        washout,
        treat,
        notes,
        conventions,
        declared.inherited is not None,
    )
    return replace(dataset, comparisons=(*comparisons, *dataset.comparisons))


def with_row_before(recording: Recording, declared: Declared) -> Recording:
    """Puts a row of the declared rest before a recording, so that its first row is a step."""
    if not declared.before or not len(recording):
        return recording
    longer = recording[np.r_[0, : len(recording)]]
    for place, value in declared.before:
        longer.u[0, place - recording.y.shape[1]] = value
    return longer


def _without_test(recordings: list[Recording], test: float | list[Recording]) -> list[Recording]:
    share = 0 if isinstance(test, list) else test
    require_number("the test share", share, 0, 0.9)
    return [r[: max(round(len(r) * (1 - share)), 1)] for r in recordings]


def divide(
    signals: Signals,
    parts: Parts,
    washout: int | None,
    treat: Treat,
    notes: list[str],
    conventions: Conventions = NO_CONVENTIONS,
    is_update: bool = False,
) -> Dataset:
    """Split clean recordings at gaps, fit the washout to them, cut the parts and check them."""
    train = split_at_gaps(parts.data, treat.gaps)
    for column, name in enumerate(signals.outputs):
        if (count := sum(np.sum(~np.isnan(r.y[:, column])) for r in train)) < FEWEST_ROWS:
            raise NarxError(
                f"too few samples: {name!r} has {counted(count, 'sample')} that can be used, "
                f"and at least {FEWEST_ROWS} are needed"
            )
    if not isinstance(parts.validation, list):
        require_number("the validation share", parts.validation, 0, 0.9, "(]")
    seen = _without_test(train, parts.test)
    with_jumps = []
    if treat.jumps:
        train, said = without_jumps(
            train, signals, 0 if isinstance(parts.test, list) else parts.test
        )
        seen = _without_test(train, parts.test)
        notes += said
        if is_update and "level_shift" in map(code_of, said):
            untreated = replace(treat, jumps=False)
            whole = divide(signals, parts, washout, untreated, [], conventions, is_update)
            with_jumps = estimation_data(whole)
    dead_times, comparisons = proven_dead_times(seen, signals) if treat.dead_time else ((), [])
    # A counter's phase is known only from a washout that holds one of its restarts.
    cycle = max((counter.interval or 0 for counter in conventions.counters.values()), default=0)
    washout = _washout(train, seen, washout, dead_times, cycle, treat, notes)
    train = _long_enough(train, washout + _LEAST_SCORED, "training", notes)
    cut: dict[str, list[Recording]] = {}
    rests: list[Recording] = []
    interleaved = False
    for name, part in (("test", parts.test), ("validation", parts.validation)):
        may_rearrange = name == "validation" and treat.few_moves and bool(signals.inputs)
        if may_rearrange and not isinstance(part, list):
            train = in_stretches(train, washout)
        if isinstance(part, list):
            cut[name] = _long_enough(split_at_gaps(part, treat.gaps), washout + 2, name, notes)
        elif may_rearrange and is_step_test(train, washout):
            rests = [rest for recording in train for rest in rest_before(recording, washout)]
            steady = [with_steady_start(recording, washout) for recording in train]
            (train, cut[name]) = interleave(steady, 1 - part, 1, washout)
            interleaved = True
            notes.append(
                Note(
                    "few_moves",
                    "The inputs move in only one stretch of the record, so no stretch can be held "
                    "out. Short blocks throughout it are, so the validation errors are low; "
                    "treat.few_moves=false holds out the end.",
                )
            )
            notes += [_AT_REST] * bool(rests)
        else:
            train, cut[name] = split_tail(train, part, washout) if part else (train, [])
    for name, part in {"training": train, **cut}.items():
        if part and sum(np.sum(~np.isnan(r.y[washout:]).all(axis=1)) for r in part) < 2:
            raise NarxError(f"too few samples: the {name} part has under 2 after its washout")
    if is_update:
        # An update keeps what its log does not show, so its inputs need not move.
        check_columns([Recording(r.u[:, :0], r.y) for r in train], Signals((), signals.outputs))
    else:
        check_columns(train, signals)
    logged = [recording.as_logged() for recording in cut["test"]]
    was_screened = any(
        np.isnan(a.y).sum() > np.isnan(b.y).sum() for a, b in zip(cut["test"], logged, strict=True)
    )
    return Dataset(
        signals,
        train,
        cut["validation"],
        {"test": logged} if logged else {},
        validation_is_borrowed=not isinstance(parts.validation, list),
        validation_is_interleaved=interleaved,
        washout=washout,
        dead_times=dead_times,
        treat=treat,
        notes=tuple(notes),
        rests=tuple(rests),
        screened_tests={"test": cut["test"]} if was_screened else {},
        comparisons=tuple(comparisons),
        conventions=conventions,
        with_jumps=tuple(with_jumps),
    )


def fitting_washout(recordings: list[Recording]) -> int:
    """The usual washout, or a tenth of the recording that a typical sample lies in."""
    return int(np.clip(_typical_length(recordings) // 10, 2, USUAL_WASHOUT))


def _typical_length(recordings: list[Recording]) -> float:
    lengths = np.array([1, *map(len, recordings)])
    return float(np.median(np.repeat(lengths, lengths)))


def _washout(
    whole: list[Recording],
    recordings: list[Recording],
    given: int | None,
    dead_times: tuple[int | None, ...],
    cycle: int,
    treat: Treat,
    notes: list[str],
) -> int:
    """Chooses the washout. `recordings` lack the test rows of `whole`, whose lengths count."""
    if given is not None:
        require_integer("washout", given, 0)
        # Lags need a measured first sample to start from.
        return max(int(given), 1)
    usual = fitting_washout(whole)
    dead_time = max([0, *filter(None, dead_times)])
    needed = max(
        _MEASUREMENTS_IN_WASHOUT * (usual_interval([r.y for r in recordings]) - 1),
        dead_time + min(_AFTER_DEAD_TIME, dead_time),
        cycle + 1,
    )
    washout = max(usual, min(needed, int(_typical_length(recordings) // 3)))
    if treat.few_moves and (shorter := washout_before_moves(recordings, washout)) < washout:
        notes.append(
            Note(
                "few_moves",
                f"An input does much of its moving in the first {washout} rows, so the washout is "
                f"cut to {shorter}; treat.few_moves=false leaves it.",
            )
        )
        return shorter
    return washout


def check_columns(train: list[Recording], signals: Signals) -> None:
    """Refuses signals that no model could be fitted to, such as a constant one."""
    values = np.concatenate([np.hstack([recording.y, recording.u]) for recording in train])
    # By columns, along which all of this works.
    values = np.asfortranarray(values)
    spreads = spread_of(values)
    for name, cells, spread in zip(signals.names, values.T, spreads, strict=True):
        if len(column := cells[~np.isnan(cells)]) == 0:
            raise NarxError(f"column {name!r} has no values in the training rows")
        if spread <= 1e-15 * np.abs(column).max() or column.min() == column.max():
            before = f". If it stepped to that value as the log began, set known.before.{name}"
            raise NarxError(
                f"column {name!r} is constant ({column[0]:g}) in all {len(column)} training rows, "
                "so nothing can be learnt from it; leave it out or choose other rows"
                + f"{before} to its earlier value"
                * (name in signals.inputs)
            )
    values = np.nan_to_num((values - mean_of(values)) / spreads)
    correlations = np.triu(np.abs(values.T @ values) / len(values), 1)
    for first, second in np.argwhere(correlations > 1 - 1e-13):
        # An output that is a multiple of an input is a static gain, not a copy, unless it is equal.
        pair = [np.hstack([train[0].y, train[0].u])[:, i] for i in (first, second)]
        if first < len(signals.outputs) <= second and not np.array_equal(pair[0], pair[1]):
            continue
        raise NarxError(
            f"column {signals.names[second]!r} duplicates {signals.names[first]!r} in all "
            f"{len(values)} training rows, apart from any scale and offset; leave one out"
        )


def _long_enough(
    recordings: list[Recording], least: int, part: str, notes: list[str]
) -> list[Recording]:
    kept = [recording for recording in recordings if len(recording) >= least]
    if not kept:
        raise NarxError(
            f"too few samples: the {part} data's longest unbroken stretch has "
            f"{max(map(len, recordings), default=0)} rows, and its washout needs {least}"
        )
    if len(kept) < len(recordings):
        n_lost = count_samples(recordings) - count_samples(kept)
        notes.append(
            Note(
                "split",
                f"Left out {len(recordings) - len(kept)} stretch(es) of {part} data shorter than "
                f"{least} samples, {n_lost} samples in all.",
            )
        )
    return kept
