"""The figures and the page of a controller's design."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.control.controller import Controller
from narxsearch.control.design import Design, Wishes, controller_of, design, loop_of
from narxsearch.control.laws import Feedforward, Pid
from narxsearch.control.loops import Loops
from narxsearch.control.operating_range import MIDDLE, Point, static_gain
from narxsearch.control.simulation import LoopResponse, loop_response, response_length
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.views import new_figure, signal_label
from narxsearch.report.chart import BASELINE, MEASURED, MODEL
from narxsearch.report.figures import to_png
from narxsearch.report.next_steps import after_tuning, relative
from narxsearch.report.templating import template

_LEVELS = {"low": 1, "middle": MIDDLE, "high": 2 * MIDDLE - 1}
_CHOICES = (1.2, 1.4, 1.6, 2.0)
_MOST_LOOPS_DRAWN = 4
_LONGEST_MPC_RUN = 400


class ControllerReport:
    """Assesses a design on its model. `present` are the gains in use, in its unit of time."""

    def __init__(self, model: Model, wishes: Wishes, found: Design, present: Pid | None) -> None:
        self.model = model
        self.wishes = wishes
        self.controller, self.scope, self.candidates = found
        self.old = present and self._with_gains(present)
        lengths = [response_length(self.controller, i) for i in range(len(self.controller.inputs))]
        self.lengths = [min(n, _LONGEST_MPC_RUN) if wishes.kind == "mpc" else n for n in lengths]
        step = model.sampling.suited_to(np.median(self.lengths) / 4) if model.sampling else None
        self.step = step or SampleTime(1.0, "samples")

    @cached_property
    def responses(self) -> dict[tuple[int, str], list[LoopResponse]]:
        """For each loop and level, the new controller's response, and then any present one's."""
        controllers = list(filter(None, (self.controller, self.old)))
        return {
            (loop, level): [self._response(own, loop, place) for own in controllers]
            for loop in range(len(self.controller.inputs))
            for level, place in _LEVELS.items()
        }

    def summary(self) -> dict[str, Any]:
        """Returns what `result.json` holds. Errors are means over the loops and levels."""
        controller = self.controller
        summary = {
            "kind": controller.kind,
            "inputs": controller.inputs,
            "outputs": controller.outputs,
            "time_unit": controller.time_unit,
            "metrics": self._metrics(controller, [own[0] for own in self.responses.values()]),
            "gains": controller.gains.to_dict("records"),
            "feedforward": controller.feedforward.to_dict("records"),
            "margins": list(controller.margin_rows),
            "warnings": list(controller.notes),
        }
        if self.old:
            summary["present"] = self._metrics(
                self.old, [own[1] for own in self.responses.values()]
            )
        return summary

    def files(self, summary: dict[str, Any], folder: Path) -> dict[str, str | bytes]:
        """Returns the page, and its first figure as a file of its own."""
        count = min(len(self.controller.inputs), _MOST_LOOPS_DRAWN)
        figures = [self._figure(loop) for loop in range(count)]
        page = template("controller.html.jinja").render(
            controller=self.controller,
            old=self.old,
            summary=summary,
            figures=figures,
            choices=self._choices(),
            candidates=self.candidates,
            next_steps=after_tuning(self.controller, relative(folder)),
            unit=self.step.unit or "",
            # From the model's unit of time to that which is shown.
            scale=self.step.size / (self.model.sample_time or 1),
        )
        return {"report.html": page, "responses.png": figures[0]}

    def _with_gains(self, present: Pid) -> Controller:
        scope = self.scope
        if len(scope.inputs) > 1 or len(scope.outputs) > 1:
            raise NarxError("present gains are those of one loop, so name its input and output")
        step = self.model.sample_time or 1.0
        # Control systems state a positive gain, and the direction of action apart from it.
        sign = np.sign(static_gain(scope.points[MIDDLE], scope.outputs[0], scope.inputs[0]))
        pid = Pid(
            sign * abs(present.gain), present.integral_time / step, present.derivative_time / step
        )
        loop = loop_of(scope, 0, pid)._replace(
            feedforward=[Feedforward(0, 0, 0, 0)] * len(scope.disturbances)
        )
        law = Loops([loop], len(scope.disturbances))
        return controller_of(self.model, scope, self.wishes, law, [])

    def _point(self, loop: int, place: int) -> Point:
        column = self.scope.inputs[loop]
        return next(p for p in self.scope.points if p.column == column and p.place == place)

    def _output_of(self, loop: int) -> int:
        return min(loop, len(self.scope.outputs) - 1)

    def _response(
        self, controller: Controller, loop: int, place: int, noise: bool = False
    ) -> LoopResponse:
        point = self._point(loop, place)
        return loop_response(
            self.scope, controller, point, self._output_of(loop), self.lengths[loop], noise
        )

    def _metrics(self, controller: Controller, responses: list[LoopResponse]) -> dict[str, float]:
        rows = [response.figures() for response in responses]
        metrics = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        for name in ("set_point_error", "load_error"):
            metrics[name] *= self.model.sample_time or 1
        noisy, quiet = (self._response(controller, 0, MIDDLE, noise) for noise in (True, False))
        margins = controller.margins()
        return metrics | {
            "input_noise": float(np.std(noisy.input - quiet.input)),
            "peak_sensitivity": margins.peak_sensitivity.max(),
            "gain_margin": margins.gain_margin.min(),
            "phase_margin": margins.phase_margin.min(),
        }

    def _choices(self) -> list[tuple[float, dict[str, float] | None]]:
        """Returns the figures at the middle level under other limits, or None where none is met."""
        kind = "scheduled" if self.wishes.kind == "network" else self.wishes.kind
        choices: dict[float, dict[str, float] | None] = {}
        for limit in sorted({*_CHOICES, self.wishes.max_sensitivity}):
            choices[limit] = None
            with suppress(NarxError):
                wishes = replace(self.wishes, kind=kind, max_sensitivity=limit)
                own = design(self.model, wishes, self.scope).controller
                choices[limit] = self._metrics(own, [self._response(own, 0, MIDDLE)])
        return list(choices.items())

    def _figure(self, loop: int) -> bytes:
        controller = self.controller
        names = controller.outputs[self._output_of(loop)], controller.inputs[loop]
        labels = [signal_label(name, controller.units) for name in names]
        figure, axes = new_figure(2, len(_LEVELS), height=2.3)
        for level, top, bottom in zip(_LEVELS, axes, axes[len(_LEVELS) :], strict=False):
            new, *old = self.responses[loop, level]
            times = np.arange(len(new.output)) * self.step.size
            top.plot(times, new.set_point, color=MEASURED, lw=0.8, ls="--", label="set point")
            for own, colour, label in [
                *((own, BASELINE, "present gains") for own in old),
                (new, MODEL, "new controller"),
            ]:
                top.plot(times, own.output, color=colour, label=label)
                bottom.plot(times, own.input, color=colour)
            for axis, values in ((top, np.r_[new.output, new.set_point]), (bottom, new.input)):
                # A present loop that is unstable must not flatten the new one's curve.
                reach = np.nanmin(values) - np.ptp(values), np.nanmax(values) + np.ptp(values)
                if np.isfinite(reach).all() and reach[0] < reach[1]:
                    axis.set_ylim(*np.clip(axis.get_ylim(), *reach))
                axis.axvline(times[new.load_from], color="0.6", lw=0.8, ls=":")
            top.set_title(f"{level} level", fontsize=10)
            bottom.set_xlabel(f"time, {self.step.unit}" if self.step.unit else "time")
        axes[0].set_ylabel(labels[0])
        axes[len(_LEVELS)].set_ylabel(labels[1])
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False
        )
        return to_png(figure)
