"""Runs that are written in one go: a sweep's, and that of a job which could not begin."""

import re
from collections.abc import Mapping
from pathlib import Path

from narxsearch.tracking.runs import Run
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import quieten_mlflow

# MLflow refuses a longer tag.
_LONGEST_TEXT = 4800


def log_single_run(
    settings: Tracking,
    run: Run,
    files: list[Path],
    jobs: Mapping[str, str] | None = None,
    text: str = "",
) -> str:
    """Logs one run. `jobs` maps the run of each of a sweep's searches to what was swept in it.

    `text` is Markdown for the run's page. Returns that page's address within the UI.
    """
    quieten_mlflow()
    from narxsearch.tracking.store import Store, serving_artifacts
    from narxsearch.tracking.views import DESCRIPTION, jobs_of

    store = Store(settings)
    run_id = store.create(run)
    experiment = store.experiment.experiment_id
    with serving_artifacts(settings):
        for file in files:
            store.client.log_artifact(run_id, str(file))
    page = f"#/experiments/{experiment}/runs/{run_id}"
    if jobs is not None:
        for job, swept in jobs.items():
            lines = store.client.get_run(job).data.tags.get(DESCRIPTION, "").split("\n\n", 1)
            lines[0] = lines[0].split(" · [Its sweep]")[0] + f" · [Its sweep]({page})"
            tags = {"swept": swept[:_LONGEST_TEXT], "sweep_run": run_id}
            store.log(job, run.milliseconds, tags=tags | {DESCRIPTION: "\n\n".join(lines)})
        links = f"[Jobs]({jobs_of(run_id).link(store.client, experiment)})"
        if any(file.name == "comparison.png" for file in files):
            links += f" · [Curves]({page}/artifacts/comparison.png)"
            links += f" · [PDF]({page}/artifacts/comparison.pdf)"
        # The UI leaves no room between a table's cells.
        text = re.sub(r"(?<!---) \| ", "&emsp; | ", text)
        shown = f"{links}\n\n{text}\n"[:_LONGEST_TEXT]
        store.client.set_tag(run_id, DESCRIPTION, shown[: shown.rindex("\n")])
    store.complete(run_id, run)
    return page
