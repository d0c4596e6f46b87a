"""Training methods against least squares."""

import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.model.views import new_figure
from narxsearch.report.chart import MODEL
from narxsearch.report.figures import to_png
from narxsearch.report.formats import table_files
from narxsearch.report.paper.recorded import Recorded

_LABELS = {
    "scenario": "set membership",
    "scenario_on_validation": "set membership, scenario picked on the validation data",
    "gauss_newton": "Gauss–Newton on the free run",
}
_TAIL = 0.005
# A run that fits worse than a constant would swamp every mean, so it counts as diverged.
_LEAST_FIT = 0


def histograms(run: Recorded) -> dict[str, str | bytes]:
    """Draws histograms of FIT_LS - FIT and (RMSE_LS - RMSE) / mean RMSE_LS on validation data."""
    trials = run.table("trials")
    own = run.result["training"]
    trials = trials.assign(**{f"{own}.fit": trials.fit, f"{own}.rmse": trials.rmse})
    methods = [method for method in _LABELS if f"{method}.fit" in trials]
    if "least_squares.fit" not in trials or not methods:
        raise NarxError("this search compared no method with least squares; set training.compare")
    figure, axes = new_figure(len(methods), 2, height=2.8)
    rows = []
    for method, left, right in zip(methods, axes[::2], axes[1::2], strict=True):
        plain_ran, ran = (trials[f"{m}.fit"] > _LEAST_FIT for m in ("least_squares", method))
        both = trials[plain_ran & ran]
        plain_rmse = both["least_squares.rmse"]
        fit_change = both["least_squares.fit"] - both[f"{method}.fit"]
        gain = (plain_rmse - both[f"{method}.rmse"]) / plain_rmse.mean()
        rows.append(
            {
                "method": _LABELS[method],
                "classes": len(trials),
                "compared": len(both),
                "only_least_squares_diverged": (~plain_ran & ran).sum(),
                "only_method_diverged": (plain_ran & ~ran).sum(),
                "both_diverged": (~plain_ran & ~ran).sum(),
                "share_won": (gain > 0).mean(),
                "share_tied": (gain == 0).mean(),
                "mean_gain": gain.mean(),
                "median_gain": gain.median(),
                "mean_delta_fit": fit_change.mean(),
            }
        )
        for axis, values, label in (
            (left, fit_change, "ΔFIT in points (negative is better)"),
            (right, gain, "normalised ΔRMSE (positive is better)"),
        ):
            axis.hist(values.clip(*values.quantile([_TAIL, 1 - _TAIL])), bins=60, color=MODEL)
            axis.axvline(0, color="0.2", linewidth=0.8)
            axis.set(xlabel=label, ylabel="classes")
        left.set_title(_LABELS[method], loc="left", fontsize=10)
        counts = f"wins {rows[-1]['share_won']:.0%} of {len(both):,}; "
        counts += f"{len(trials) - len(both):,} more diverged"
        right.set_title(counts, loc="left", fontsize=10)
    figure.supxlabel(
        f"Against least squares. The outer bins hold the last {_TAIL:.1%} too.", fontsize=9
    )
    return {**table_files("comparison", pd.DataFrame(rows)), "histograms.png": to_png(figure)}
