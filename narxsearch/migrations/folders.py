"""Resuming in an output folder that an earlier release wrote."""

from pathlib import Path

from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.migrations.settings import STEP_KEY
from narxsearch.model.model import Model
from narxsearch.runtime.journal import Journal


def adopt_unlisted_files(folder: Path, guard: FileGuard, paths: list[Path]) -> None:
    """Takes over the files of a search that is older than the ledger, or was copied without it."""
    if not guard.has_written(folder / "config.yaml"):
        guard.adopt(*paths, verified=False)


def require_same_step(model: Model, dataset: Dataset, folder: Path) -> None:
    """Refuses another step for a finished search whose journal is too old to hold the step."""
    if dataset.step and not (model.sampling and model.sampling.matches(dataset.step)):
        raise NarxError(
            f"cannot resume the search in {folder}: {STEP_KEY} was {model.sample_time} and is "
            f"{dataset.sample_time}"
        )


def can_be_replayed(journal: Journal) -> bool:
    """Whether a resume can rebuild the folder's files. If not, they must be kept."""
    return not journal.is_outdated
