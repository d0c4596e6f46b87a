"""A controller's design as an MLflow run, with a run under it for each network that was trained."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from narxsearch.control.design import Design
from narxsearch.control.loops import Loops
from narxsearch.tracking.provenance import search_run
from narxsearch.tracking.runs import Run, as_text
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import quieten_mlflow

_COLUMNS = (
    *(
        "metrics.load_error",
        "metrics.set_point_error",
        "metrics.peak_sensitivity",
        "metrics.travel",
    ),
    *("params.kind", "params.max_sensitivity"),
)


def log_design(
    settings: Tracking,
    found: Design,
    params: dict[str, Any],
    tags: dict[str, str],
    metrics: dict[str, float],
    files: Sequence[Path],
) -> tuple[str, str]:
    """Logs a design. Returns its run's id, and the address of a table of all designs in the UI."""
    quieten_mlflow()
    from narxsearch.tracking.store import Store, serving_artifacts
    from narxsearch.tracking.views import DESCRIPTION, View

    controller = found.controller
    store = Store(settings)
    experiment = store.experiment.experiment_id
    fits = (run for run in store.find({"model_digest": controller.model_digest}))
    fit = next((run.info.run_id for run in fits if run.data.tags.get("kind") == "search"), None)
    tags = tags | {"kind": "controller", "tuned_model": controller.model_digest}
    name = f"{', '.join(controller.outputs)}: {controller.kind}, Ms {controller.max_sensitivity:g}"
    run = search_run("controller", name, params, tags | ({"model_run": fit} if fit else {}))
    run_id = store.create(run)
    table = View(
        "controllers", "All controllers", "tags.kind = 'controller'", _COLUMNS[0], _COLUMNS
    )
    page = table.link(store.client, experiment)
    links = [f"[Report](#/experiments/{experiment}/runs/{run_id}/artifacts/report.html)"]
    links += [f"[Its model](#/experiments/{experiment}/runs/{fit})"] * bool(fit)
    store.client.set_tag(run_id, DESCRIPTION, " · ".join([*links, f"[All controllers]({page})"]))
    with serving_artifacts(settings):
        for file in files:
            store.client.log_artifact(run_id, str(file))
        for number, candidate in enumerate(found.candidates):
            law = Loops([candidate.loop], len(controller.disturbances))
            child = Run(
                key="",
                name=f"network {number}: {candidate.purpose}",
                tags={"kind": "controller candidate", "mlflow.parentRunId": run_id},
                timestamp=time.time(),
                params=as_text(
                    {"purpose": candidate.purpose, "dropped": ", ".join(candidate.dropped)}
                ),
                metrics={name: getattr(candidate, name) for name in ("error", "travel", "cost")},
            )
            text = replace(controller, law=law, margin_rows=[], notes=[]).to_json()
            store.client.log_text(child_id := store.create(child), text, "controller.json")
            store.complete(child_id, child)
    store.complete(run_id, replace(run, metrics=metrics, timestamp=time.time()))
    return run_id, page
