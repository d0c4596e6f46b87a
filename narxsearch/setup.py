"""Before a search: what it is offered, and what the user should know beforehand."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.data.notes import Note
from narxsearch.data.record import Dataset, count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.diagnosis.dead_time import delays_around, describe_dead_times, long_dead_times
from narxsearch.diagnosis.feedthrough import inputs_needed_at_once
from narxsearch.diagnosis.preparation import check_columns
from narxsearch.errors import NarxError
from narxsearch.model.check.result import Check
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve, resolve_one
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.model.regressors import Regressor, candidates
from narxsearch.model.terms import Term
from narxsearch.physics.files import columns_of, named_for, step_of
from narxsearch.physics.structure import require_short_delays
from narxsearch.problem.family import Ranking
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.evidence.examination import constraints, examine
from narxsearch.refine.update.onset import check_before_update, since_the_change
from narxsearch.refine.update.update import check_parent, further_delays
from narxsearch.search.families import PolynomialFamily, family_of, is_own
from narxsearch.search.offer import offer
from narxsearch.search.settings import AUTOMATIC_SEARCH, USUAL_DEGREE, Search
from narxsearch.search.space import SearchSpace
from narxsearch.search.study import tolerance_of
from narxsearch.settings import Settings
from narxsearch.thresholds import ROWS_PER_WEIGHT

# With many signals, a brief class search keeps to so many weights, or it would end after a few.
_LARGEST_BRIEF_READOUT = 400
# As a share of the outputs' variance: a set distance that is zero but for rounding.
_ZERO = 1e-30


@dataclass(frozen=True)
class Setup:
    """A search that is ready to run. `notes` is what the user should know beforehand."""

    dataset: Dataset
    settings: Settings
    data: TrainingData
    space: SearchSpace
    notes: list[str]
    # The model to update, instead of refining fresh starts.
    parent: Model | None = None
    # None where there is no input or no refinement.
    evidence: Evidence | None = None
    # The regressors of classes with terms, which refinement starts from too.
    polynomials: Sequence[Sequence[str]] = ()
    # With a `parent`: its check on the new log, and the fresh search that the update competes with.
    check: Check | None = None
    fresh: "Setup | None" = None


def set_up(dataset: Dataset, settings: Settings, parent: Model | None = None) -> Setup:
    """Prepares a search, or the update of a `parent`. The notes say what was found."""
    if parent is None:
        return _set_up(dataset, settings, None)
    admitted = _admitted(dataset, settings, parent)[1]
    found = check_before_update(parent, dataset)
    later = max([0, *further_delays(parent, found).values()])
    own_rows = since_the_change(dataset, found)
    try:
        setup = _set_up(own_rows, settings, parent, later)
    except NarxError:
        if own_rows is dataset:
            raise
        # With too few rows after the change, all of them must serve.
        own_rows = dataset
        setup = _set_up(dataset, settings, parent, later)
    fresh = None
    # A log may show too little for a fresh fit.
    with suppress(NarxError):
        check_columns(own_rows.train, dataset.signals)
        own = replace(settings, physics=admitted.physics, black_box=admitted.black_box)
        fresh = _set_up(own_rows, own, None)
    return replace(setup, check=found, fresh=fresh)


def _admitted(
    dataset: Dataset, settings: Settings, parent: Model | None
) -> tuple[Dataset, Settings]:
    """Adapts both to the family and to any equations, and refuses what does not suit those."""
    settings = _for_family(_for_physics(settings, parent))
    if settings.physics is not None:
        dataset = named_for(settings.physics, dataset)
        columns_of(settings.physics, dataset.signals)
        require_short_delays(settings.physics, step_of(settings.physics, dataset))
    if parent is not None:
        check_parent(parent, dataset, settings)
    return dataset, settings


def _set_up(dataset: Dataset, settings: Settings, parent: Model | None, later: int = 0) -> Setup:
    """Chooses the lags, and fits the Box–Jenkins models.

    An update may read its inputs so many samples `later` than its `parent` does.
    """
    dataset, settings = _admitted(dataset, settings, parent)
    search = settings.search
    signals = dataset.signals
    notes = list(dataset.notes)
    scaling = parent.scaling if parent else Scaling.standardising(dataset.train)
    known = constraints(settings, dataset, scaling)
    if known and known.dead_times:
        estimates = enumerate(dataset.dead_times or dataset.waits)
        dataset = replace(dataset, dead_times=tuple(known.dead_times.get(*e) for e in estimates))
    n_lags = _lag_counts(dataset, search)
    if n_lags != [search.output_lags, search.input_lags] and parent is None:
        text = (
            f"The record is short, so lags reach back {max(n_lags)} samples at most. The model may "
            "miss slower effects, which a longer log would show."
        )
        notes.append(Note("short_record", text))
    direct = _direct_inputs(dataset, search)

    def lags_of(dataset: Dataset) -> list[Regressor]:
        waits = long_dead_times(dataset, n_lags[1])
        lags = resolve(candidates(signals, n_lags[0], n_lags[1], direct, waits), signals)
        return [lag for lag in lags if not (known and known.is_too_soon(lag))]

    def memory_of(dataset: Dataset) -> int:
        given = [factor.lag for name in search.terms for factor in resolve_one(name, signals)]
        return max(*n_lags, *(lag.delay for lag in (*lags_of(dataset), *given)))

    def seen(dataset: Dataset) -> Dataset:
        return (
            dataset if settings.refine.last_fit else replace(dataset, validation_is_borrowed=False)
        )

    inherited = parent.system.memory + later if parent and not settings.physics else 1
    memory = max(memory_of(dataset), inherited)
    options = [
        [0] * (index in direct) + [delay for delay in delays_around(wait) if delay <= memory]
        for index, wait in enumerate(dataset.waits)
    ]
    box_jenkins, more = examine(
        seen(dataset), scaling, known, settings, options, is_update=bool(parent)
    )
    if box_jenkins and box_jenkins.controlled and dataset.dead_times:
        # Feedback biases the scan for dead times, but not the Box–Jenkins model's own delays.
        least = np.min([model.form.delays for model in box_jenkins.models], axis=0)
        dataset = replace(dataset, dead_times=tuple((least - 1).clip(0).tolist()))
    data = TrainingData(
        seen(dataset),
        replace(settings.training, washout=dataset.washout),
        max(memory, memory_of(dataset)),
        settings.refine.enabled,
        scaling=scaling,
        known=known.with_settling(box_jenkins.settling) if known and box_jenkins else known,
    )
    data.ranking = _ranking(settings, data)
    evidence = Evidence(data, box_jenkins) if box_jenkins else None
    notes += more + describe_dead_times(dataset, n_lags[1])
    if (data.search.tube >= np.ptp(data.search.train.filled.targets, axis=0) / 4).any():
        text = (
            f"noise_bound={settings.training.noise_bound} is so wide beside the output's range "
            "that almost every class fits within it. Lower it, or leave it unset."
        )
        notes.append(Note("wide_noise_bound", text))

    def allows(term: Term) -> bool:
        is_too_soon = known and any(known.is_too_soon(factor.lag) for factor in term)
        is_fed_back = not term.is_plain and term.reads_output(len(signals.outputs))
        return not (is_too_soon or (settings.certified and is_fed_back))

    delays = [0] * len(signals.outputs) + long_dead_times(dataset, n_lags[1])
    by_age = sorted(lags_of(dataset), key=lambda lag: abs(lag.delay - 1 - delays[lag.signal]))
    is_refined = settings.refine.enabled and parent is None and settings.black_box
    regressors, polynomials = offer(data.search, search, by_age, allows, is_refined)
    space = _space(regressors, settings, len(signals.outputs), len(signals.names))
    return Setup(dataset, settings, data, space, notes, parent, evidence, polynomials)


def _for_physics(settings: Settings, parent: Model | None) -> Settings:
    """Returns the settings with the equations of any `parent`. It refuses what they cannot do."""
    if parent is not None:
        own = parent.system.plant.equations if isinstance(parent.system, PhysicalSystem) else None
        if settings.physics and not (own and own.entries == settings.physics.entries):
            raise NarxError(
                "start_from updates a model with its own equations, so leave physics unset"
            )
        settings = replace(settings, physics=own, black_box=settings.black_box and not own)
    if settings.physics is None:
        if not settings.black_box:
            raise NarxError("black_box=false goes with physics; without equations, it is the model")
        return settings
    known = settings.known
    asked = {
        "certified": settings.certified,
        "max_parameters": settings.max_parameters,
        "a family of your own": is_own(family_of(settings.family)),
        "known.gains, integrating or dead_times": known.gains
        or known.integrating
        or known.dead_times,
        "standardise=false": not settings.training.reservoir.standardise,
    }
    for key in (key for key, value in asked.items() if value):
        raise NarxError(f"{key} works only with networks; state what you know in the equations")
    # Without refinement there is no black box that is worth the comparison.
    black_box = settings.black_box and settings.refine.enabled
    return replace(settings, refine=replace(settings.refine, enabled=True), black_box=black_box)


def _for_family(settings: Settings) -> Settings:
    """Returns the settings with `family` as an object, and the others as it needs them."""
    family = family_of(settings.family)
    search = settings.search
    if is_own(family):
        asked: dict[str, object] = {
            "certified": settings.certified,
            "max_parameters": settings.max_parameters,
        }
        asked |= {"known": settings.known.gains or settings.known.integrating}
        for key in (key for key, value in asked.items() if value):
            raise NarxError(f"{key} works only with family=esn or polynomial")
        return replace(settings, family=family, refine=replace(settings.refine, enabled=False))
    if isinstance(family, PolynomialFamily):
        search = replace(
            search,
            degree=search.degree or USUAL_DEGREE,
            ranges=family.ranges,
            grid=replace(search.grid, n_units=(0,), n_nonlinear=(0,)),
        )
    return replace(settings, family=family, search=search)


def _lag_counts(dataset: Dataset, search: Search) -> list[int]:
    """Returns the numbers of output and input lags, as far as the record is long enough."""
    scored = count_samples(dataset.train) - dataset.washout * len(dataset.train)
    most = scored // (ROWS_PER_WEIGHT * len(dataset.signals.names))
    most = min(most, max(map(len, dataset.train)) // 3)
    return [min(count, max(most, 2)) for count in (search.output_lags, search.input_lags)]


def _ranking(settings: Settings, data: TrainingData) -> Ranking:
    search = settings.search
    training_set = data.search
    can_tie = search.break_ties and search.metric is None and training_set.tube.any()
    level = (
        max(tolerance_of(search, training_set), _ZERO * training_set.variance) if can_tie else None
    )
    return Ranking(settings.family, search.metric, level)


def _space(
    regressors: tuple[str, ...], settings: Settings, n_outputs: int, n_signals: int
) -> SearchSpace:
    search = settings.search
    limit = settings.max_parameters
    if is_own(settings.family):
        own = tuple(settings.family.hyperparameters.items())
        return SearchSpace(regressors, n_outputs=n_outputs, own=own)
    ranges = search.grid.ranges() if search.sampler == "grid" else search.ranges
    space = SearchSpace(regressors, ranges, limit, n_outputs)
    smallest = ModelClass(regressors=regressors[:1], n_units=ranges.n_units[0], n_nonlinear=0)
    if not space.fits(smallest):
        raise NarxError(
            f"max_parameters={limit} allows no model: the smallest in this "
            f"search has {smallest.n_weights(n_outputs)} weights"
        )
    if is_brief(settings) and len(regressors) * n_outputs > _LARGEST_BRIEF_READOUT:
        most = max(_LARGEST_BRIEF_READOUT, n_outputs * (n_signals + 1))
        space = replace(space, max_parameters=min(most, limit or most))
    return space


def _direct_inputs(dataset: Dataset, search: Search) -> Sequence[int]:
    """The inputs for which u(k+1) is offered."""
    if search.feedthrough == "auto" and search.input_lags:
        return inputs_needed_at_once(dataset.train)
    return range(len(dataset.signals.inputs)) if search.feedthrough else ()


def is_brief(settings: Settings) -> bool:
    """Whether the class search is cut short. A longer one that the user asks for is not."""
    search = settings.search
    is_usual = search.sampler == "sdrr" and search.restarts <= AUTOMATIC_SEARCH.restarts
    return settings.refine.enabled and is_usual and not search.n_trials
