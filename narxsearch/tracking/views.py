"""Tables in the MLflow UI, and the links that lead from one to the next.

The UI takes a table's columns only from a shared view, which is a tag of the experiment.
"""

import json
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
    *("tags.data", "tags.swept", "metrics.test.rmse", "metrics.test.fit"),
    *("metrics.set_distance", "metrics.n_parameters", "metrics.rmse", "metrics.n_trials"),
)
_SCORES = ("metrics.set_distance", "metrics.fit", "metrics.rmse", "metrics.n_parameters")
_LONG_TEXTS = ("tags.swept", "params.regressors")
_WIDE = 330


class View(NamedTuple):
    """`query` holds only our own identifiers. Columns are like "metrics.rmse"."""

    key: str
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
        widths = {_quoted(column): _WIDE for column in self.columns if column in _LONG_TEXTS}
        layout = {"selectedColumns": columns, "columnOrder": columns, "columnWidths": widths}
        text = json.dumps(state | layout)
        query = f"viewStateShareKey={self.key}"
        try:
            client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{self.key}", text)
        except MlflowException:  # one who may only read still gets the rows, in their order
            query = urlencode(state | {"orderByAsc": "true"})
        tab = "" if version("mlflow").startswith("3.1.") else "/runs"
        return f"#/experiments/{experiment}{tab}?{query}&workflowType=machine_learning"


SEARCHES = View("searches", "tags.kind = 'search'", "metrics.test.rmse", _SEARCH_COLUMNS)


def jobs_of(sweep_run: str) -> View:
    return SEARCHES._replace(key=f"jobs-{sweep_run}", query=f"tags.sweep_run = '{sweep_run}'")


def describe_search(store: Store, run_id: str, key: str, data: TrainingData) -> None:
    """The text on a search's page, with a link to its trials and one to its candidates."""
    family, metric = data.judge[:2] if data.judge else (None, None)
    names = [*getattr(family, "hyperparameters", ()), "regressors"]
    scores = [*["metrics.metric"] * (metric is not None), *_SCORES]
    mine = f"tags.`narxsearch.search` = '{key}' and tags.kind = "
    views = {
        "Trials": View(f"trials-{key}", mine + "'trial'", scores[0], [*scores, *_params(names)])
    }
    if data.refining:
        own = _params(["start", "fold", "n_units", "n_nonlinear", "regressors"])
        columns = [*_SCORES[1:], "tags.stress_test", *own]
        views["Candidates"] = View(
            f"candidates-{key}", mine + "'candidate'", "metrics.rmse", columns
        )
    views["All searches"] = SEARCHES
    experiment = store.experiment.experiment_id
    links = (f"[{title}]({view.link(store.client, experiment)})" for title, view in views.items())
    meaning = f"The set distance is {set_distance_meaning(data.search.noise_bound)}."
    store.client.set_tag(run_id, DESCRIPTION, f"{' · '.join(links)}\n\n{meaning}")


def _params(names: Sequence[str]) -> list[str]:
    return [f"params.{name}" for name in names]


def _quoted(column: str) -> str:
    kind, name = column.split(".", 1)
    return f"{kind}.`{name}`"
