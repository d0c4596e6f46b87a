"""Error against time on one core, beside jax-sysid and deepSI: part of `make benchmark-peers`."""

import argparse
import time
import warnings
from pathlib import Path

from matplotlib.axes import Axes

from benchmarks.accuracy import kept, save_for_peers
from benchmarks.cases import CASES
from benchmarks.fit_case import test_figures
from narxsearch.model.views import new_figure
from narxsearch.pipeline import run_search
from narxsearch.problem.settings import Training
from narxsearch.report.figures import to_png
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

RECORDS, PEERS, PEER_SECONDS = (
    ("wh_paper", "tanks", "quadrotor_thrust"),
    ("jax-sysid", "deepSI"),
    60,
)
EFFORTS = (0.02, 0.15, 1.0)


def own_curve(case: str) -> list[tuple[float, float]]:
    """The first point is the class search alone; each other is a whole fit of its own."""
    dataset, points = CASES[case].load(), []
    for effort in EFFORTS:
        training, started = Training(method="gauss_newton"), time.process_time()
        settings = Settings(
            search=AUTOMATIC_SEARCH, training=training, refine=Refine(effort=effort)
        )
        result = run_search(set_up(dataset, settings))
        points.append((time.process_time() - started, result.model))
    points.insert(0, (result.stages[0].seconds, result.stages[0].model))
    return [(time, test_figures(model, dataset.tests["test"])["percent"]) for time, model in points]


def draw(axis: Axes, case: str, curves: dict[str, list[tuple[float, float]]]) -> None:
    for name, points in curves.items():
        style = "default" if name == "narxsearch" else "steps-post"
        axis.loglog(*zip(*points, strict=True), ".-", label=name, drawstyle=style)
    axis.set(xlabel="seconds on one core", title=CASES[case].title, xlim=(0.5, 2 * PEER_SECONDS))
    for scale in (axis.xaxis, axis.yaxis):
        scale.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter("")
    low, high = axis.get_ylim()
    axis.yaxis.set_minor_formatter("{x:g}" if high < 12 * low else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers-python", required=True)
    parser.add_argument("--out", type=Path, default=Path("outputs/curves"))
    options = parser.parse_args()
    figure, axes = new_figure(1, len(RECORDS), height=3.4)
    for case, axis in zip(RECORDS, axes, strict=True):
        data, curves = save_for_peers(options.out, case), {"narxsearch": own_curve(case)}
        for peer in PEERS:
            path = options.out / f"{case}-{peer}.json"
            command = [
                options.peers_python,
                "-m",
                "benchmarks.peers.tune",
                peer,
                data,
                PEER_SECONDS,
                path,
            ]
            curves[peer] = kept(path, command)["curve"]
        for name, points in curves.items():
            print(case, name, ", ".join(f"{error:.3g}% at {then:.1f} s" for then, error in points))
        draw(axis, case, curves)
    axes[0].set_ylabel("test error, % of the spread")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    (options.out / "error_against_time.png").write_bytes(to_png(figure))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
