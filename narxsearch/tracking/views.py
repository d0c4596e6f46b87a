"""Tables in the MLflow UI, and the links that lead from one to the next.

The UI takes a table's columns only from a shared view, which is a tag of the experiment.
"""

import json
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple
from urllib.parse import urlencode

from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from narxsearch.problem.training_data import TrainingData
from narxsearch.report.summary import set_distance_meaning
from narxsearch.tracking.store import Store

DESCRIPTION = "mlflow.note.content"
_SEARCH_COLUMNS = (
    *("metrics.test.rmse", "metrics.test.fit", "metrics.n_parameters", "tags.swept", "tags.data"),
    *("metrics.set_distance", "metrics.rmse", "metrics.n_trials"),
)
_SCORES = ("metrics.set_distance", "metrics.fit", "metrics.rmse", "metrics.n_parameters")
# In pixels, so that the figures fit on a laptop's screen.
_WIDTHS = {"tags.swept": 150, "params.regressors": 330}
_NARROW = 120


class View(NamedTuple):
    """A saved table of the UI. `query` holds only our own identifiers."""

    key: str
    name: str
    query: str
    order_by: str
    columns: Sequence[str]

    def link(self, client: MlflowClient, experiment: str) -> str:
        """Stores the view, and gives its address within the UI."""
        state = {
            "searchFilter": self.query,
            "orderByKey": _quoted(self.order_by),
            "orderByAsc": True,
        }
        columns = [_quoted(column) for column in self.columns]
        widths = {_quoted(column): _WIDTHS.get(column, _NARROW) for column in self.columns}
        layout = {"selectedColumns": columns, "columnOrder": columns, "columnWidths": widths}
        whole = state | layout | {"runsHiddenMode": "SHOWALL"}
        # Newer servers list a view by its name and read its state, and older ones read the rest.
        saved = {
            "name": self.name,
            "createdAt": int(time.time() * 1000),
            "state": json.dumps(whole),
        }
        text = json.dumps(whole | saved)
        query = f"viewStateShareKey={self.key}"
        try:
            client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{self.key}", text)
        except MlflowException:  # one who may only read still gets the rows, in their order
            query = urlencode(state | {"orderByAsc": "true"})
        tab = "" if version("mlflow").startswith("3.1.") else "/runs"
        return f"#/experiments/{experiment}{tab}?{query}&workflowType=machine_learning"


SEARCHES = View(
    "searches", "All searches", "tags.kind = 'search'", "metrics.test.rmse", _SEARCH_COLUMNS
)


def jobs_of(sweep_run: str) -> View:
    return SEARCHES._replace(
        key=f"jobs-{sweep_run}",
        name=f"Jobs of the sweep {sweep_run[:8]}",
        query=f"tags.sweep_run = '{sweep_run}'",
    )


def describe_search(
    store: Store, run_id: str, key: str, data: TrainingData, fits_equations: bool
) -> None:
    """The text on a search's page, with links to its report, trials and candidates."""
    family, metric = data.ranking[:2] if data.ranking else (None, None)
    names = [*getattr(family, "hyperparameters", ()), "regressors"]
    scores = [*["metrics.metric"] * (metric is not None), *_SCORES]
    mine = f"tags.`narxsearch.search` = '{key}' and tags.kind = "
    of_search = f"of the search {run_id[:8]}"
    columns = [*scores, *_params(names)]
    views = {
        "Trials": View(f"trials-{key}", f"Trials {of_search}", mine + "'trial'", scores[0], columns)
    }
    if data.refining:
        # A candidate of the last fit has only training errors, so it has no rank and comes last.
        columns = ["metrics.held_out_rmse", "metrics.rmse", "tags.held_out", "tags.returned"]
        columns += ["metrics.n_parameters", "metrics.fit", "tags.stress_test"]
        columns += _params(["start", "fold", "n_units", "n_nonlinear", "regressors"])
        query = mine + "'candidate'"
        views["Candidates"] = View(
            f"candidates-{key}", f"Candidates {of_search}", query, columns[0], columns
        )
    if fits_equations:
        columns = [*_SCORES, *_params(["purpose", "dropped", "learns", "criterion", "fold"])]
        query = mine + "'equations'"
        views["Equations"] = View(
            f"equations-{key}", f"Equations {of_search}", query, columns[0], columns
        )
    views["All searches"] = SEARCHES
    experiment = store.experiment.experiment_id
    links = [f"[Report](#/experiments/{experiment}/runs/{run_id}/artifacts/report.html)"]
    links += [f"[{title}]({view.link(store.client, experiment)})" for title, view in views.items()]
    meaning = f"The set distance is {set_distance_meaning(data.search.noise_bound)}."
    store.client.set_tag(run_id, DESCRIPTION, f"{' · '.join(links)}\n\n{meaning}")


def link_returned(store: Store, run_id: str, candidate: str) -> None:
    """Adds a link to the returned candidate on a search's page."""
    text = store.client.get_run(run_id).data.tags.get(DESCRIPTION, "")
    link = f"[Returned model](#/experiments/{store.experiment.experiment_id}/runs/{candidate}) · "
    if link not in text:
        store.client.set_tag(run_id, DESCRIPTION, text.replace("[Trials]", f"{link}[Trials]", 1))


def _params(names: Sequence[str]) -> list[str]:
    return [f"params.{name}" for name in names]


def _quoted(column: str) -> str:
    kind, name = column.split(".", 1)
    return f"{kind}.`{name}`"
