"""Tables and figures from a tracked run's recorded files, without searching again."""

import argparse
import tempfile
from pathlib import Path

from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.report.outputs import PAPER_TABLES
from narxsearch.report.paper.recorded import FILES, Recorded
from narxsearch.report.sweep.files import comparison_files
from narxsearch.report.sweep.jobs import jobs_of
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import quieten_mlflow


def rebuild(
    tables: str, run_id: str, tracking: Tracking, folder: Path, force: bool = False
) -> list[str]:
    """Rebuilds one of the paper's `tables`, or "samplers" from the id of a sweep's run."""
    if tracking.database is not None and not tracking.database.exists():
        raise NarxError(f"there is no MLflow store at {tracking.database}; set --uri")
    quieten_mlflow()
    from narxsearch.tracking.store import download

    guard = FileGuard("rebuild", force=force)
    with tempfile.TemporaryDirectory() as scratch:

        def recorded(run_id: str) -> Recorded:
            place = Path(tempfile.mkdtemp(dir=scratch))
            download(tracking, run_id, (*FILES, "summary.csv"), place)
            return Recorded(place)

        if tables != "samplers":
            return guard.write_all(folder, PAPER_TABLES[tables](recorded(run_id)))
        jobs = recorded(run_id).table("summary").dropna(subset="run_id").fillna({"overrides": ""})
        runs = [
            (job.overrides.removeprefix("'"), recorded(job.run_id)) for job in jobs.itertuples()
        ]
        return guard.write_all(folder, comparison_files(jobs_of(runs)))


def main(tables: str, description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("run_id")
    parser.add_argument(
        "--uri", help="the MLflow store; default: $MLFLOW_TRACKING_URI, or mlruns/mlflow.db"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs", tables))
    parser.add_argument("--force", action="store_true", help="replace files that it did not write")
    options = parser.parse_args()
    try:
        tracking = Tracking(uri=options.uri)
        names = rebuild(tables, options.run_id, tracking, options.out, options.force)
    except NarxError as error:
        raise SystemExit(f"error: {error}") from None
    print(f"Files in {options.out}: {', '.join(names)}")
