"""The result of a check, as tables, sentences and a figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.data.quantities import duration, quantity, rounded
from narxsearch.data.record import Array
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.model.check.changes import Change
from narxsearch.model.check.errors import Comparison
from narxsearch.model.check.parameters import ParameterChange
from narxsearch.model.views import COLOURS, new_figure, signal_label, time_axis

_COLUMNS = ("input", "output", "kind", "size", "low", "high", "parameter")
# A log tests a gain if the interval of its change is narrower than this.
_TELLING = 0.6
_MOST_SIGNALS_DRAWN = 4
_MOST_POINTS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check:
    """What `Model.check` has found. Print it for the same in words.

    Attributes:
        holds: Whether the model still describes the plant, as far as this log can tell.
        changes: A DataFrame with a row for each change that the log tells from the others, the
            clearest first. It has the `input`, the `output` and the `kind`, which is "gain",
            "time_constant", "dead_time", "offset" or "sensor". `size`, from `low` to `high`, is a
            factor for the first two, a difference for the next two, and the frozen share of the
            rows for a sensor. A physical model's `parameter` is named if the log tells which.
        began: The row at which the change began, which is 0 if it was there from the start. It is
            None if the model holds.
        untested: The inputs that this log moves too little to test.

    Examples:
        >>> new = example_log(seed=1)
        >>> check = model.check(new[["valve"]], 1.3 * new["level"])
        >>> check.holds, list(check.changes.kind)
        (False, ['gain'])
    """

    model: Any
    comparison: Comparison
    # Every change that was estimated, clear or not.
    estimates: list[Change]
    # The parameters of which each, by changing alone, would explain the log.
    parameters: list[ParameterChange]
    # The outputs that differ from the model's in a way that has no name.
    unexplained: list[str]
    # Each output's errors over those that the band allows for.
    error_ratios: Array
    began: int | None

    @property
    def holds(self) -> bool:
        return not (self.unexplained or any(change.is_clear for change in self.estimates))

    @property
    def changes(self) -> Any:
        import pandas as pd

        rows = []
        for change in (change for change in self.estimates if change.is_clear):
            step = (self.model.sample_time or 1) if change.kind == "dead_time" else 1
            sizes = (step * value for value in (change.size, change.low, change.high))
            rows.append((change.input, change.output, change.kind, *sizes, change.parameter))
        return pd.DataFrame(rows, columns=_COLUMNS)

    @property
    def untested(self) -> list[str]:
        tested = {c.input for c in self.estimates if c.is_clear or _tests_gain(c)}
        return [name for name in self.model.signals.inputs if name not in tested]

    @property
    def headline(self) -> str:
        return "The model holds." if self.holds else "The model no longer holds."

    def findings(self) -> list[str]:
        """Returns a sentence for each change, and then for what has stayed or was not tested."""
        lines = [self._sentence(change) for change in self.estimates if change.is_clear]
        lines += self._parameter_sentences()
        for name in self.unexplained:
            ratio = self.error_ratios[self.model.signals.outputs.index(name)]
            lines.append(
                f"The plant's {name!r} differs from the model's, with errors {ratio:.2g} times "
                "those expected, but this log does not tell what has changed."
                if np.isfinite(ratio)
                else f"The model's run of {name!r} diverges on this log."
            )
        if self.began:
            sampling = self.model.sampling
            time = f", {duration(self.began, sampling)} into the log" if sampling else ""
            lines.append(f"The change began at about row {self.began}{time}.")
        lines += [self._sentence(c) for c in self.estimates if _tests_gain(c) and not c.is_clear]
        return lines + [f"This log does not test the effect of {name!r}." for name in self.untested]

    def plot(self) -> Any:
        """Draws the log, the model's run and its band, and the time at which a change began.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> check.plot().savefig("check.png")
        """
        signals, units = self.model.signals, self.model.units
        shown = slice(None, None, len(self.comparison.run) // _MOST_POINTS + 1)
        inputs, measured, run, expected, _ = (values[shown] for values in self.comparison)
        step, label = time_axis(self.model.sampling, len(self.comparison.run))
        times = np.arange(len(self.comparison.run))[shown] * step
        outputs, sources = (n[:_MOST_SIGNALS_DRAWN] for n in (signals.outputs, signals.inputs))
        figure, axes = new_figure(2 * len(outputs) + len(sources), height=1.7, sharex=True)
        width = normal_quantile(COVERAGE) * expected
        for index, name in enumerate(outputs):
            top, bottom = axes[2 * index : 2 * index + 2]
            own, half = run[:, index].clip(-1e100, 1e100), width[:, index]
            band = {"color": COLOURS["model"], "alpha": 0.2, "lw": 0}
            top.plot(times, measured[:, index], color=COLOURS["measured"], lw=1, label="measured")
            top.plot(times, own, color=COLOURS["model"], lw=1, label="model")
            top.fill_between(times, own - half, own + half, label="90% band", **band)
            bottom.plot(times, measured[:, index] - own, color=COLOURS["measured"], lw=1)
            bottom.fill_between(times, -half, half, **band)
            top.set_ylabel(signal_label(name, units))
            bottom.set_ylabel(signal_label("error", {"error": units.get(name, "")}))
        for axis, name, values in zip(axes[2 * len(outputs) :], sources, inputs.T, strict=False):
            axis.plot(times, values, color=COLOURS["input"], lw=1, drawstyle="steps-post")
            axis.set_ylabel(signal_label(name, units))
        for axis in axes if self.began else ():
            axis.axvline(step * (self.began or 0), color=COLOURS["high"], label="change began")
        axes[-1].set_xlabel(label)
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper left", ncols=4, frameon=False)
        return figure

    def __str__(self) -> str:
        return "\n  ".join([self.headline, *self.findings()])

    def __repr__(self) -> str:
        return f"Check(holds={self.holds}, changes={list(self.changes.kind)})"

    def _sentence(self, change: Change) -> str:
        pair = f"{change.input!r} → {change.output!r}"
        if change.kind == "sensor":
            return (
                f"The sensor of {change.output!r} is frozen in {change.size:.0%} of the rows. "
                "Have it repaired before you change the model."
            )
        if change.kind == "dead_time":
            way = "longer" if change.size > 0 else "shorter"
            time = duration(abs(change.size), self.model.sampling)
            return f"The dead time of {pair} is {time} {way} than the model's."
        size, low, high = rounded(change.size, change.low, change.high)
        if change.kind == "offset":
            amount = quantity(size.lstrip("-"), self.model.units.get(change.output))
            way = "above" if change.size > 0 else "below"
            return f"There is an offset: {change.output!r} lies {amount} {way} the model's run."
        kind = change.kind.replace("_", " ")
        return f"The {kind} of {pair} is {size} times the model's (90% interval {low} to {high})."

    def _parameter_sentences(self) -> list[str]:
        factors = [
            f"{each.name!r} by a factor of {rounded(each.size, each.low, each.high)[0]}"
            for each in self.parameters
        ]
        if len(factors) > 1:
            return [f"This log cannot tell which parameter has changed: {', or '.join(factors)}."]
        return [f"One parameter explains this: a change of {factor}." for factor in factors]


def _tests_gain(change: Change) -> bool:
    return change.kind == "gain" and change.high - change.low < _TELLING
