"""Curves of a model, as a table or a figure."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from narxsearch.data.quantities import gain_unit, quantity
from narxsearch.data.units import SampleTime

COLOURS = {
    **{"measured": "#222222", "model": "#0072b2", "baseline": "#e69f00", "input": "#009e73"},
    **{"low": "#56b4e9", "middle": "#0072b2", "high": "#d55e00"},
}
_MOST_COLUMNS = 3
_MOST_PAIRS = 18
_WIDTH = 10
_PANEL_HEIGHT = 1.5
_MORE_HEIGHT = 0.6
_LEFT = 0.9
_ABOVE = 0.25
_BELOW = 0.6
_GAP = 0.12


def plain(name: str) -> str:
    """Escapes a name, since Matplotlib reads text between dollar signs as mathematics."""
    return name[:40].replace("$", r"\$")


def signal_label(name: str, units: Mapping[str, str]) -> str:
    """Returns an axis's label, such as "level, m". A name that holds its unit stays as it is."""
    unit = units.get(name)
    return plain(name) + (f", {plain(unit)}" if unit and not has_unit(name, unit) else "")


def has_unit(name: str, unit: str) -> bool:
    return f"[{unit}]" in name or f"({unit})" in name


def time_axis(step: SampleTime | None, n_samples: float) -> tuple[float, str]:
    """Returns the length of a sample and the axis's label, in a unit that suits `n_samples`."""
    if step is None:
        return 1.0, "time, samples"
    size, unit = step.suited_to(n_samples)
    return size, f"time, {unit}" if unit else "time"


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 3.2, sharex: bool = False
) -> tuple[Any, list[Any]]:
    """Returns a figure of the usual width and look, and its panels row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=sharex).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes


@dataclass(frozen=True, repr=False)
class View:
    """Curves of a model, one for each input, output and operating point.

    Examples:
        >>> view = model.step_response()
    """

    # Each has its input and output, any operating point, and the arrays named by `x` and `ys`.
    curves: list[dict[str, Any]]
    x: str
    ys: tuple[str, ...]
    x_label: str
    units: Mapping[str, str] = field(default_factory=dict)

    def to_pandas(self) -> Any:
        """The curves as one DataFrame, with a row for each of their points.

        Examples:
            >>> table = view.to_pandas()
        """
        import pandas as pd

        return pd.concat(map(pd.DataFrame, self.curves), ignore_index=True)

    def rescaled(self, factor: float, x_label: str) -> "View":
        """The same curves, with the x axis in another unit."""
        curves = [curve | {self.x: curve[self.x] * factor} for curve in self.curves]
        return replace(self, curves=curves, x_label=x_label)

    def plot(self, figure: Any = None) -> Any:
        """Draws a panel for each input and output that are linked, up to 18.

        Args:
            figure: A Matplotlib figure to draw on. For a window, pass `matplotlib.pyplot.figure()`.

        Returns:
            The figure.

        Examples:
            >>> view.plot().savefig("steps.png")
        """
        from matplotlib.figure import Figure

        pairs: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for curve in self.curves:
            pairs.setdefault((curve["input"], curve["output"]), []).append(curve)
        linked = [pair for pair, curves in pairs.items() if any(map(self._shows_something, curves))]
        shown = (linked or list(pairs))[:_MOST_PAIRS]
        n_columns = 2 if len(shown) == 4 else min(len(shown), _MOST_COLUMNS)
        n_rows = -(-len(shown) // n_columns)
        n_panels = len(self.ys)
        figure = Figure() if figure is None else figure
        # In inches. Matplotlib's own layout would take seconds.
        width = _WIDTH / n_columns
        height = _PANEL_HEIGHT + _MORE_HEIGHT * (n_panels == 1)
        row_height = n_panels * height + _ABOVE + _BELOW
        size = np.array([_WIDTH, n_rows * row_height])
        figure.set_size_inches(*size)
        for place, pair in enumerate(shown):
            row, column = divmod(place, n_columns)
            top = size[1] - row * row_height - _ABOVE
            corners = [(column * width + _LEFT, top - k * height) for k in range(1, n_panels + 1)]
            extent = (width - _LEFT - _GAP, height - _GAP) / size
            self._draw(
                [figure.add_axes((*(c / size), *extent)) for c in corners], pair, pairs[pair]
            )
        return figure

    def __repr__(self) -> str:
        return f"View({len(self.curves)} curves of {' and '.join(self.ys)}; use plot or to_pandas)"

    def _shows_something(self, curve: dict[str, Any]) -> bool:
        values = curve[self.ys[0]][np.isfinite(curve[self.ys[0]])]
        return len(values) > 0 and bool(np.ptp(values) > 0 or (values[0] and "point" in curve))

    def _shade(self, axis: Any, curves: list[dict[str, Any]]) -> None:
        """Shades any intervals. A very wide one is cut off, or the curves would be flat lines."""
        shaded = [curve for curve in curves if np.isfinite(curve.get("low", np.nan)).any()]
        bottom, top = axis.get_ylim()
        for curve in shaded:
            colour = COLOURS.get(curve["point"], COLOURS["model"])
            axis.fill_between(
                curve[self.x], curve["low"], curve["high"], color=colour, alpha=0.15, lw=0
            )
        if shaded and any(curve[self.ys[0]].any() for curve in shaded):
            margin = 2 * (top - bottom)
            axis.set_ylim(np.clip(axis.get_ylim(), bottom - margin, top + margin))

    def _draw(self, panels: Any, pair: tuple[str, str], curves: list[dict[str, Any]]) -> None:
        source, output = map(plain, pair)
        per = plain(gain_unit(self.units.get(pair[1]), self.units.get(pair[0])))
        labels = {
            "response": f"change, {per}" if per else "change per unit of input",
            "gain": f"gain, {per}" if per else "gain",
            "phase": "phase, °",
            "value": signal_label(pair[1], self.units),
        }
        for axis, name in zip(panels, self.ys, strict=True):
            for curve in curves:
                point = curve.get("point")
                label = point and plain(
                    f"{point}: {quantity(curve['level'], self.units.get(pair[0]))}"
                )
                axis.plot(
                    curve[self.x],
                    curve[name],
                    color=COLOURS.get(point or "", COLOURS["model"]),
                    label=label,
                )
            self._shade(axis, curves)
            axis.set_ylabel(labels[name])
            axis.spines[["top", "right"]].set_visible(False)
            axis.grid(alpha=0.25)
            if self.x == "frequency":
                axis.set_xscale("log")
                is_positive = name == "gain" and any(curve[name].any() for curve in curves)
                axis.set_yscale("log" if is_positive else "linear")
                axis.minorticks_off()
                axis.tick_params(labelbottom=axis is panels[-1])
                for scale in (axis.xaxis, axis.yaxis):
                    scale.set_major_formatter("{x:g}")
                if is_positive and (ends := axis.get_ylim())[1] < 30 * ends[0]:
                    axis.set_ylim(np.sqrt(np.prod(ends) * np.array([1 / 30, 30])))
        panels[0].set_title(f"{source} → {output}", fontsize=10, y=1)
        panels[-1].set_xlabel(plain(self.x_label) or signal_label(pair[0], self.units))
        if len(curves) > 1:
            panels[0].legend(frameon=False, fontsize=8)
