"""One job: a config in; files, MLflow runs and a summary out."""

import dataclasses
import re
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml

from narxsearch.config import Config
from narxsearch.console import console, print_places, print_summary, progress_bar
from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError, require_choice
from narxsearch.files import write_atomically
from narxsearch.output_folder import STUDY_FILE, claim, flatten
from narxsearch.report.outputs import PAPER_TABLES, write_outputs
from narxsearch.search.journal import Journal
from narxsearch.search.pipeline import SearchResult, run_search, set_up
from narxsearch.search.session import Stopped
from narxsearch.search.settings import Settings
from narxsearch.search.workers import worker_count
from narxsearch.tracking.tracker import Tracker

# What starting up, the report and closing the MLflow run take of a timeout.
_SECONDS_AROUND_SEARCH = 7.0
# Keys that a resume may change, which MLflow's parameters must not.
_UNLOGGED = ("tracking.", "n_jobs", "scheduler", "resume", "output_dir")


class StopRequest(threading.Event):
    exit_code = 1


def run_job(
    config: Config, folder: Path, tags: dict[str, str], *, quiet: bool = False
) -> dict[str, Any]:
    """Returns what `result.json` holds. An interrupted job exits, with its best model written."""
    started, settings = time.time(), config.settings()
    worker_count(config.n_jobs)
    _check_report(config)
    with _stop_on_signals() as stop, ExitStack() as stack:
        bar = stack.enter_context(progress_bar(visible=not quiet))
        dataset = config.dataset()
        for note in set_up(dataset, settings)[2]:
            bar.warn(note)
        journal = stack.enter_context(claim(folder, dataset, settings, config.resume))
        stack.enter_context(_rescuing(journal))
        write_atomically(folder / "config.yaml", yaml.safe_dump(_recorded(config), sort_keys=False))
        tracker = stack.enter_context(_tracker(config, journal, tags))
        try:
            result = run_search(
                dataset,
                settings,
                n_jobs=config.n_jobs,
                scheduler=config.scheduler,
                journal=journal,
                listeners=[bar, tracker] if config.tracking.enabled else [bar],
                stop=stop,
                reserve=time.time() - started + _SECONDS_AROUND_SEARCH,
            )
            stack.enter_context(_rescuing(journal, result))
            result.model.save(folder / "model.json")
            extra = {}
            if config.report.unknown_reservoir and not result.stopped:
                bar.show("searching on another reservoir")
                extra["unknown_reservoir"] = _search_blind(config, dataset, folder, stop)
            bar.show("writing the report")
            tracker.wait_for_run_id()
            summary, names = write_outputs(
                result, folder, config.report.tables, run_id=tracker.run_id, **extra
            )
            journal.flush()
        except Stopped as reason:
            tracker.abandon("KILLED", str(reason))
            _exit_stopped(str(reason), folder, stop)
        except Exception as error:
            tracker.flush(stop)
            tracker.abandon("FAILED", str(error))
            raise
        bar.show("writing to MLflow")
        tracker.flush(stop)
        tracker.finish(result, summary, [folder / name for name in (*names, "config.yaml")])
        bar.show("stopped" if result.stopped else "done", 1)
    if not quiet:
        print_summary(result.model.describe(), summary, dataset.unit, result.notes)
        print_places(folder, [*names, STUDY_FILE], config.tracking, tracker.run_id)
    if tracker.failure is not None:
        console(stderr=True).print(
            f"warning: MLflow is missing part of this search ({tracker.failure}). Nothing is lost: "
            f"the same command with resume=true output_dir={folder} sends the rest."
        )
    if result.stopped:
        _exit_stopped(result.stopped, folder, stop)
    return summary


def _check_report(config: Config) -> None:
    tables = config.report.tables
    if tables is not None:
        require_choice("report.tables", tables, PAPER_TABLES)
    needs = {
        "table1": (
            "search=sdrr and data=synthetic",
            (config.search.sampler, config.data.name) == ("sdrr", "synthetic"),
        ),
        "table2": ("search=grid", config.search.sampler == "grid"),
        "histograms": (
            "training.compare with least_squares",
            "least_squares" in config.training.compare
            and config.training.method != "least_squares",
        ),
    }
    need, is_met = needs.get(tables or "", ("", True))
    if not is_met:
        raise NarxError(f"report.tables={tables} needs {need}; report.tables=null builds none")


def _recorded(config: Config) -> dict[str, Any]:
    """The resolved config, without a password that the tracking address may hold."""
    values = dataclasses.asdict(config)
    for name in ("noise_bound", "seed", "washout"):
        del values["training"][name]
    values["tracking"]["uri"] = config.tracking.uri and re.sub(r"//.*@", "//", config.tracking.uri)
    return values


def _tracker(config: Config, journal: Journal, tags: dict[str, str]) -> Tracker:
    data, search = config.data, config.search
    source = (
        Path(str((data.path if isinstance(data.path, list) else [data.path])[0])).name
        if data.path
        else data.name
    )
    source = tags.get("experiment", source)
    name = f"{source}: {search.sampler}, {config.training.method}, seed {config.seed}"
    params = {k: v for k, v in flatten(_recorded(config)).items() if not k.startswith(_UNLOGGED)}
    # Files may move between a kill and its resume; the data's hash says that they are the same.
    params = journal.notes.get("parameters") or {key: str(value) for key, value in params.items()}
    if "parameters" not in journal.notes:
        journal.note("parameters", params)
    key = journal.notes["search"]
    return Tracker(
        config.tracking, key=key, name=name, sampler=search.sampler, params=params, tags=tags
    )


def _search_blind(
    config: Config, dataset: Dataset, folder: Path, stop: StopRequest
) -> dict[str, Any]:
    """The same search on a reservoir that did not generate the data."""
    settings: Settings = config.settings()
    family = settings.training.family
    family = dataclasses.replace(family, reservoir_seed=family.reservoir_seed + 1)
    settings = dataclasses.replace(
        settings, training=dataclasses.replace(settings.training, family=family)
    )
    with claim(folder / "unknown_reservoir", dataset, settings, resume=True) as journal:
        result = run_search(
            dataset,
            settings,
            n_jobs=config.n_jobs,
            scheduler=config.scheduler,
            journal=journal,
            stop=stop,
        )
    if result.stopped:
        raise Stopped(result.stopped)
    result.model.save(folder / "unknown_reservoir" / "model.json")
    return {
        "model_class": result.model.model_class.to_dict(),
        "fit": result.stages[-1].validation.fit,
    }


def _exit_stopped(reason: str, folder: Path, stop: StopRequest) -> None:
    kept = " The best model so far is in model.json." * (folder / "model.json").exists()
    console(stderr=True).print(
        f"The search stopped because {reason}.{kept} To go on, repeat the command with "
        f"resume=true output_dir={folder}"
    )
    raise SystemExit(stop.exit_code)


@contextmanager
def _rescuing(journal: Journal, result: SearchResult | None = None) -> Iterator[None]:
    """When the disk refuses, put what exists only in memory in the temporary folder."""
    try:
        yield
    except OSError as error:
        assert journal.path is not None
        folder = journal.path.parent
        message = f"cannot write to {folder} ({error.strerror or error})"
        if result is None:
            raise NarxError(message) from None
        try:
            rescue = Path(tempfile.mkdtemp(prefix="narxsearch-"))
            result.model.save(rescue / "model.json")
            journal.copy_to(rescue / STUDY_FILE)
            message += f". The model and all trials are in {rescue}; "
            message += f"output_dir={rescue} resume=true finishes there"
        except OSError:
            message += ". Make room, then go on with resume=true"
        raise NarxError(message) from None


@contextmanager
def _stop_on_signals() -> Iterator[StopRequest]:
    """The first Ctrl-C or SIGTERM asks the search to stop; a second one ends the process."""
    stop = StopRequest()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()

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
