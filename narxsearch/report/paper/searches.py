"""The paper's searches: Table 1, the Wiener–Hammerstein model, and Table 2."""

from typing import Any

import numpy as np
import pandas as pd

from narxsearch.model.equation import feature_names, unscaled_weights
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.synthetic import true_model
from narxsearch.model.views import new_figure
from narxsearch.report.chart import MEASURED, MODEL
from narxsearch.report.figures import legend_above, to_png
from narxsearch.report.formats import table_files
from narxsearch.report.paper.recorded import Recorded, reference
from narxsearch.report.tables import class_fields

Files = dict[str, str | bytes]
_NUMBERS = ["n_units", "n_nonlinear", "spectral_radius", "feedback_gain"]
_SHOWN_SAMPLES = 600


def table1(run: Recorded) -> Files:
    paper = reference()["synthetic"]
    truth = true_model()
    series = run.table("validation")
    ceiling = 100 * (
        1
        - np.linalg.norm(series.measured - series.noise_free)
        / np.linalg.norm(series.measured - series.measured.mean())
    )
    rows = [
        _row("true system", truth.model_class, fit=ceiling),
        _row("paper", ModelClass(**paper["model_class"]), fit=paper["fit"]),
        _row("identified", run.model.model_class, fit=run.result["metrics"]["validation"]["fit"]),
    ]
    if blind := run.result.get("unknown_reservoir"):
        rows.append(
            _row(
                "identified, reservoir unknown",
                ModelClass(**blind["model_class"]),
                fit=blind["fit"],
            )
        )
    readouts = {
        "true": _readout(truth),
        "paper": _paper_readout(paper),
        "identified": _readout(run.model),
    }
    figure, (axis,) = new_figure()
    axis.plot(series.input[:_SHOWN_SAMPLES], color=MEASURED, linewidth=1, drawstyle="steps-post")
    axis.set(xlabel="validation sample", ylabel="u")
    return {
        **table_files("table1", _winning_restart(run)),
        **table_files("classes", pd.DataFrame(rows)),
        **table_files("readout", _side_by_side(readouts)),
        "input.png": to_png(figure),
        "simulation.png": _simulation_figure(series, "z"),
    }


def wiener_hammerstein(run: Recorded) -> Files:
    paper = reference()["wh"]
    metrics = run.result["metrics"]
    ours = {
        "fit": metrics["validation"]["fit"],
        "rmse_mv": _millivolts(metrics["validation"]["rmse"]),
        "test_fit": metrics["test"].get("fit"),
        "test_rmse_mv": _millivolts(metrics["test"].get("rmse")),
    }
    rows = [
        _row(
            "paper", ModelClass(**paper["model_class"]), fit=paper["fit"], rmse_mv=paper["rmse_mv"]
        ),
        _row("identified", run.model.model_class, **ours),
    ]
    readouts = {"paper": _paper_readout(paper), "identified": _readout(run.model)}
    return {
        **table_files("classes", pd.DataFrame(rows)),
        **table_files("readout", _side_by_side(readouts)),
        "simulation.png": _simulation_figure(run.table("validation"), "output (V)"),
    }


def table2(run: Recorded) -> Files:
    trials = run.table("trials")
    orders = trials.groupby("order")
    best = trials.loc[orders.rmse.idxmin()].assign(rmse_mv=lambda table: 1e3 * table.rmse)
    ours = best[["order", *_NUMBERS, "fit", "rmse_mv"]].assign(
        classes=orders.size().to_numpy(),
        diverged=orders.rmse.agg(lambda errors: np.isinf(errors).sum()).to_numpy(),
    )
    paper = pd.DataFrame(**reference()["table2"]).set_index("order").add_prefix("paper_")
    return table_files("table2", ours.join(paper, on="order"))


def _winning_restart(run: Recorded) -> pd.DataFrame:
    steps = run.table("steps")
    steps = steps[steps.restart == run.result["best_restart"]]
    return steps[["iteration", *_NUMBERS, "added", "pruned", "set_distance"]]


def _row(source: str, model_class: ModelClass, **figures: float | None) -> dict[str, Any]:
    fields = class_fields(model_class)
    return {
        "source": source,
        **{name: fields[name] for name in ["regressors", *_NUMBERS]},
        **figures,
    }


def _readout(model: Model) -> pd.Series:
    network = model.network.with_weights(unscaled_weights(model.network, model.scaling))
    weights = pd.Series(network.readout[0], feature_names(network, model.signals))
    return weights[weights != 0]


def _paper_readout(paper: dict[str, Any]) -> pd.Series:
    units = [f"χ{unit + 1}(k)" for unit in range(paper["model_class"]["n_units"])]
    return pd.Series(paper["readout"], units + paper["model_class"]["regressors"])


def _side_by_side(readouts: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.concat(readouts, axis=1, sort=False).rename_axis("weight").reset_index()


def _millivolts(volts: float | None) -> float | None:
    return None if volts is None else 1e3 * volts


def _simulation_figure(series: pd.DataFrame, label: str) -> bytes:
    figure, (axis,) = new_figure()
    axis.plot(series.measured[:_SHOWN_SAMPLES], color=MEASURED, linewidth=1.6, label="measured")
    axis.plot(series.simulated[:_SHOWN_SAMPLES], color=MODEL, linewidth=1, label="identified model")
    axis.set(xlabel="validation sample", ylabel=label)
    legend_above(axis)
    return to_png(figure)
