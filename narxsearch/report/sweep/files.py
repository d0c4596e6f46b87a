"""A sweep's comparison as CSV, Markdown, LaTeX, PDF and a picture."""

import io
import textwrap
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from narxsearch.model.equation import latex_text
from narxsearch.model.views import new_figure
from narxsearch.report.figures import to_png
from narxsearch.report.formats import escaped, number, to_csv, to_markdown
from narxsearch.report.sweep.jobs import Job
from narxsearch.report.sweep.statistics import compare, remarks

NAMES = tuple(f"comparison.{suffix}" for suffix in ("csv", "md", "tex", "pdf", "png"))
_METHOD = (
    "Medians over the runs, of the model that each search returned. The interval is for the median "
    "test RMSE; from 6 runs on it holds it with at least 95%. p is Wilcoxon's signed-rank test "
    "against the best, paired by seed, with Holm's correction. Rank is the mean over data sets."
)
_ROWS_ON_PAGE = 28
_DATA_SETS_IN_FIGURE = 6


def comparison_files(jobs: Sequence[Job]) -> dict[str, str | bytes]:
    table = compare(jobs)
    shown = _shown(table)
    notes = [*remarks(table, jobs), _METHOD]
    names = list(dict.fromkeys(job.data for job in jobs))
    curves = [
        _curves(jobs, names[start : start + _DATA_SETS_IN_FIGURE])
        for start in range(0, len(names), _DATA_SETS_IN_FIGURE)
    ]
    pages = [
        _page(shown[start : start + _ROWS_ON_PAGE], notes * (start + _ROWS_ON_PAGE >= len(shown)))
        for start in range(0, len(shown), _ROWS_ON_PAGE)
    ]
    markdown = to_markdown(shown) + "".join(f"\n{escaped(note)}\n" for note in notes)
    contents = (
        to_csv(table),
        markdown,
        _latex(shown, notes),
        _pdf(pages + curves),
        to_png(curves[0]),
    )
    return dict(zip(NAMES, contents, strict=True))


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    def text(column: pd.Series, form: str) -> pd.Series:
        return column.map(lambda value: "" if pd.isna(value) else number(value, form))

    interval = (text(table.low, ".3g") + " to " + text(table.high, ".3g")).replace(" to ", "")
    return pd.DataFrame(
        {
            "data": table.data,
            "variant": table.variant,
            "runs": table.n_runs.astype(str),
            "test RMSE": text(table.median_test_rmse, ".3g"),
            "interval": interval,
            "weights": text(table.n_parameters, ".0f"),
            "trials": text(table.n_trials, ".0f"),
            "seconds": text(table.seconds, ".1f"),
            "p": text(table.p_holm, ".2g"),
            "rank": text(table.mean_rank, ".1f"),
            "verdict": table.verdict,
        }
    )


def _latex(shown: pd.DataFrame, notes: list[str]) -> str:
    def line(cells: Sequence[str]) -> str:
        # The braces keep a bracket or a star from being read as part of the line break before it.
        texts = (latex_text(cell).replace("∞", r"$\infty$") for cell in cells)
        return "{}" + " & ".join(texts) + r" \\"

    rows = [line(row) for row in shown.itertuples(index=False)]
    body = [r"\hline", line(list(shown.columns)), r"\hline", *rows, r"\hline"]
    caption = latex_text(" ".join(notes))
    table = [rf"\begin{{tabular}}{{ll{'r' * (shown.shape[1] - 3)}l}}", *body, r"\end{tabular}"]
    lines = [
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{caption}}}",
        *table,
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _page(shown: pd.DataFrame, notes: list[str]) -> Figure:
    figure = Figure(figsize=(11.7, 8.3))
    axis = figure.add_axes((0.03, 0.03, 0.94, 0.94))
    axis.set_axis_off()
    cells = shown.map(_plain).to_numpy().tolist()
    table = axis.table(cells, colLabels=list(shown.columns), loc="upper center", edges="horizontal")
    table.auto_set_column_width(list(range(shown.shape[1])))
    table.auto_set_font_size(False)
    table.set_fontsize(8)
    table.scale(1, 1.1)
    text = "\n".join(textwrap.fill(_plain(note), 160) for note in notes)
    axis.text(0.05, 0.95 - 0.026 * (len(shown) + 1), text, fontsize=8, va="top")
    return figure


def _curves(jobs: Sequence[Job], names: list[str]) -> Figure:
    figure, axes = new_figure(len(names), 2, height=3.4)
    variants = list(dict.fromkeys(job.variant for job in jobs))
    for name, *pair in zip(names, axes[::2], axes[1::2], strict=True):
        for axis, across in zip(pair, ("trials", "seconds"), strict=True):
            for index, variant in enumerate(variants):
                own = [job.progress for job in jobs if (job.data, job.variant) == (name, variant)]
                _draw(axis, [run for run in own if across in run], across, variant, f"C{index}")
            axis.set(xlabel=f"{across} of the class search", xscale="log")
            ends = [j.progress.best_rmse.iloc[-1] for j in jobs if j.data == name]
            if ends := [end for end in ends if 0 < end < np.inf]:
                axis.set_ylim(0.9 * min(ends), 1.3 * max(ends))
        pair[0].set_title(_plain(name), loc="left", fontsize=10)
        pair[0].set_ylabel("best validation RMSE\n(median and range)")
    handles = {str(line.get_label()): line for axis in axes for line in axis.get_lines()}
    figure.legend(
        handles.values(),
        handles,
        loc="outside upper center",
        ncols=2 if max(map(len, variants)) > 20 else 4,
        frameon=False,
    )
    return figure


def _draw(axis: Axes, runs: list[pd.DataFrame], across: str, label: str, colour: str) -> None:
    """Draws the runs' progress. One that has ended keeps its last value."""
    if not runs:
        return
    places = np.unique(np.concatenate([run[across] for run in runs]))
    best = np.array(
        [np.r_[np.inf, run.best_rmse][run[across].searchsorted(places, "right")] for run in runs]
    )
    low, middle, high = (
        np.where(np.isfinite(values), values, np.nan)
        for values in (best.min(axis=0), np.median(best, axis=0), best.max(axis=0))
    )
    axis.plot(places, middle, color=colour, label=_plain(label), drawstyle="steps-post")
    axis.plot(places[-1], middle[-1], "o", color=colour, label=_plain(label), markersize=4)
    axis.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0, step="post")


def _pdf(figures: list[Figure]) -> bytes:
    buffer = io.BytesIO()
    # Without a date, the same comparison is the same file.
    with (
        warnings.catch_warnings(action="ignore"),
        PdfPages(buffer, metadata={"CreationDate": None}) as pdf,
    ):
        for figure in figures:
            pdf.savefig(figure)
    return buffer.getvalue()


def _plain(text: str) -> str:
    """Escapes a text, since Matplotlib reads what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")
