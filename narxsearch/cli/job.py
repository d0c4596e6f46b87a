"""Runs one job, from its config to its files, MLflow runs and summary."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from narxsearch.cli.config import Config
from narxsearch.cli.console import ProgressBar, console, print_places, print_summary, progress_bar
from narxsearch.cli.output_folder import (
    STUDY_FILE,
    claim,
    earlier_results,
    earlier_run_id,
    flatten,
    rescuing,
    search_identity,
)
from narxsearch.cli.parts import name_of
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.migrations.folders import can_be_replayed, require_same_step
from narxsearch.migrations.settings import as_begun
from narxsearch.model.model_file import given_model
from narxsearch.pipeline import run_search
from narxsearch.report.chart import error_unit
from narxsearch.report.outputs import output_paths, write_outputs
from narxsearch.report.summary import to_json
from narxsearch.result import SearchResult
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.session import Stopped
from narxsearch.runtime.workers import worker_count
from narxsearch.search.families import family_of, is_own
from narxsearch.setup import set_up
from narxsearch.tracking.provenance import data_tags
from narxsearch.tracking.tracker import Tracker, parent_tags

# What starting up, the report and closing the MLflow run take of a timeout.
_SECONDS_AROUND_SEARCH = 7.0
# Keys that a resume may change, which MLflow's parameters must not.
_UNLOGGED = ("tracking.", "n_jobs", "scheduler", "resume", "output_dir")
_BLIND_FOLDER = "unknown_reservoir"


class StopRequest(threading.Event):
    exit_code = 1


class WorkersLost(SystemExit):
    """The error of a job whose workers were lost. A sweep goes on with the next job."""

    def __init__(self, reason: str) -> None:
        super().__init__(1)
        self.reason = reason


def run_job(
    config: Config,
    folder: Path,
    tags: dict[str, str],
    config_files: Sequence[Path] = (),
    *,
    quiet: bool = False,
    data_hash: str | None = None,
) -> dict[str, Any]:
    """Returns what `result.json` holds. An interrupted job exits, with its best model written.

    With `data_hash`, other data are refused before anything is written.
    """
    started = time.time()
    worker_count(config.n_jobs)
    parent = given_model(config.start_from, "start_from")
    if config.resume:
        config = as_begun(config, folder / STUDY_FILE)
    asked = config.settings()
    if config.tracking.register_as and is_own(family_of(asked.family)):
        raise NarxError("tracking.register_as works only with family=esn or polynomial")
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(visible=not quiet))
        dataset = config.dataset(parent)
        if data_hash not in (None, dataset.fingerprint()):
            raise NarxError(
                f"the data have changed since that search: their hash was {data_hash:.12} and is "
                f"{dataset.fingerprint():.12}"
            )
        if dataset.origin is not None and not quiet:
            console(stderr=True).print(dataset.origin.describe())
        guard = FileGuard("search", [*config.files_read(), *config_files], config.force)
        setup = set_up(dataset, asked, parent)
        # Until now there was nothing to keep, so a signal simply ended the process.
        stop = stack.enter_context(_stop_on_signals())
        for note in setup.notes:
            bar.warn(note)
        settings = setup.settings
        paths = [folder / "config.yaml", *output_paths(folder, settings, config.report.tables)]
        paths += [folder / _BLIND_FOLDER / "model.json"] * config.report.unknown_reservoir
        identity = search_identity(dataset, asked, config.parts, parent)
        journal = stack.enter_context(claim(folder, guard, paths, identity, config.resume))
        stack.enter_context(rescuing(journal))
        finished = earlier_results(folder, journal, guard) if settings.refine.enabled else None
        if finished is not None:
            require_same_step(finished.model, dataset, folder)
        earlier_id = earlier_run_id(folder)
        guard.write(folder / "config.yaml", yaml.safe_dump(config.recorded(), sort_keys=False))
        tracker = stack.enter_context(_tracker(config, journal, tags | parent_tags(parent)))
        search = partial(run_search, n_jobs=config.n_jobs, scheduler=config.scheduler, stop=stop)
        try:
            result = search(
                setup,
                journal=journal,
                listeners=[bar, tracker] if config.tracking.enabled else [bar],
                reserve=time.time() - started + _SECONDS_AROUND_SEARCH,
                finished_model=finished and finished.model,
                is_compared=quiet,
            )
            stack.enter_context(rescuing(journal, result.model))
            if finished is None or can_be_replayed(journal):
                summary, names = _write_results(
                    config, result, folder, guard, search, bar, tracker, earlier_id
                )
            else:
                summary = finished.summary
                names = finished.names
            journal.flush()
        except Stopped as reason:
            tracker.abandon("KILLED", str(reason))
            _exit_stopped(str(reason), folder, stop)
        except Exception as error:
            if not tracker.failure_lasts:
                tracker.flush(stop)
            tracker.abandon("FAILED", str(error))
            if tracker.refused_start and not config.resume:
                # Nothing was searched, so the mended command should find the folder free.
                for name in (STUDY_FILE, "config.yaml"):
                    (folder / name).unlink(missing_ok=True)
            raise
        bar.show("writing to MLflow")
        tracker.flush(stop)
        if tracker.run_id not in (None, summary["run_id"]):  # the store came back only now
            summary["run_id"] = tracker.run_id
            guard.write(folder / "result.json", to_json(summary))
        tracker.finish(result, summary, [folder / name for name in (*names, "config.yaml")])
        bar.show("stopped" if result.stopped else "done", 1)
    if not quiet:
        print_summary(result.model.describe(), summary, error_unit(dataset), setup.notes)
        print_places(folder, [*names, STUDY_FILE], config.tracking, tracker.run_id)
    if tracker.failure is not None:
        way = f"the same command with resume=true output_dir={folder} sends the rest"
        console(stderr=True).print(f"warning: {tracker.describe_loss(way)}")
    if result.stopped:
        _exit_stopped(result.stopped, folder, stop)
    if tracker.failure is not None and config.tracking.register_as is not None:
        raise NarxError(f"the model is in {folder}, but it was not registered: {tracker.failure}")
    return summary


def _write_results(
    config: Config,
    result: SearchResult,
    folder: Path,
    guard: FileGuard,
    search: Callable[..., SearchResult],
    bar: ProgressBar,
    tracker: Tracker,
    earlier_id: str | None,
) -> tuple[dict[str, Any], list[str]]:
    guard.write(folder / "model.json", result.model.to_json())
    extra: dict[str, Any] = {}
    if config.report.unknown_reservoir and not result.stopped:
        bar.show("searching on another reservoir")
        other = folder / _BLIND_FOLDER
        extra["unknown_reservoir"] = _search_blind(search, result, other, guard, config)
    bar.show("writing the report")
    tracker.wait_for_run_id()
    if result.has_system and not result.stopped:
        tracker.prepare_to_finish(folder / "model.json")
    run_id = tracker.run_id or earlier_id
    return write_outputs(result, folder, guard, config.report.tables, run_id=run_id, **extra)


def _tracker(config: Config, journal: Journal, tags: dict[str, str]) -> Tracker:
    source = tags.get("experiment", config.data.label)
    sampler = name_of(config.search.sampler)
    method = config.training.method if config.family == "esn" else name_of(config.family)
    method = Path(config.physics).name if config.physics else method
    # A run's parameters cannot change, though a file may move between a kill and its resume.
    if "parameters" not in journal.notes:
        values = flatten(config.recorded()).items()
        journal.note("parameters", {k: str(v) for k, v in values if not k.startswith(_UNLOGGED)})
    return Tracker(
        config.tracking,
        key=journal.notes["search"],
        name=f"{source}: {sampler}, {method}, seed {config.seed}",
        sampler=sampler,
        params=journal.notes["parameters"],
        tags=tags,
        own_tags=data_tags(config.data.label, config.files_read()),
        resuming=config.resume,
    )


def _search_blind(
    search: Callable[..., SearchResult],
    first: SearchResult,
    folder: Path,
    guard: FileGuard,
    config: Config,
) -> dict[str, Any]:
    """Repeats the search on a reservoir that did not generate the data."""
    dataset = first.dataset
    settings = first.settings
    reservoir = settings.training.reservoir
    reservoir = replace(reservoir, reservoir_seed=reservoir.reservoir_seed + 1)
    settings = replace(settings, training=replace(settings.training, family=reservoir))
    with claim(
        folder, guard, [], search_identity(dataset, settings, config.parts), config.resume
    ) as journal:
        result = search(set_up(dataset, settings), journal=journal)
    if result.stopped:
        raise Stopped(result.stopped)
    guard.write(folder / "model.json", result.model.to_json())
    fit = result.stages[-1].validation.fit
    return {"model_class": result.model.model_class.to_dict(), "fit": fit}


def _exit_stopped(reason: str, folder: Path, stop: StopRequest) -> None:
    kept = " The best model so far is in model.json." * (folder / "model.json").exists()
    console(stderr=True).print(
        f"The search stopped because {reason}.{kept} To go on, repeat the command with "
        f"resume=true output_dir={folder}"
    )
    raise SystemExit(stop.exit_code) if stop.is_set() else WorkersLost(reason)


@contextmanager
def _stop_on_signals() -> Iterator[StopRequest]:
    """Lets the first Ctrl-C or SIGTERM stop the search, and a second one end the process."""
    stop = StopRequest()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT] * is_main
    # A cluster's launcher has its own handler, which keeps a preempted job alive to requeue it.
    numbers += [signal.SIGTERM] * (is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL)

    def handle(number: int, frame: Any) -> None:
        stop.exit_code = 128 + number
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
