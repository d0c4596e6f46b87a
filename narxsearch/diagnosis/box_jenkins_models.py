"""The Box–Jenkins models of a log, and the inputs that are fed back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from narxsearch.data.gaps import filled
from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.box_jenkins import BoxJenkins
from narxsearch.diagnosis.control_law import Law, control_laws
from narxsearch.diagnosis.feedback import answering_inputs, feedback_strengths
from narxsearch.diagnosis.feedthrough import inputs_with_feedthrough
from narxsearch.diagnosis.identification import LAST_STEPS, Choices, Identified, identify
from narxsearch.diagnosis.inference import misfit, step_responses
from narxsearch.diagnosis.quick_model import smooth_features
from narxsearch.diagnosis.series import Series
from narxsearch.thresholds import CERTAIN, FEWEST_ROWS

# The share of an input's innovations that the outputs take away, if it is fed back.
_STRENGTH = 0.4


@dataclass(frozen=True)
class BoxJenkinsModels:
    """A Box–Jenkins model of each output, and the results of the tests for feedback.

    All is in scaled units.

    Attributes:
        parts: The recordings that it is of.
        fits: A model of each output.
        fed_back: The inputs that answer to the outputs.
        controlled: Those of them that are mostly a controller's doing.
    """

    parts: list[Recording]
    fits: list[Identified]
    fed_back: list[int]
    controlled: list[int]

    @classmethod
    def of(
        cls,
        parts: list[Recording],
        choices: list[Choices],
        closed_loop: bool | None,
        thorough: bool,
    ) -> "BoxJenkinsModels":
        """Fits each output under its `choices`. An input that is fed back cannot act at once."""
        series = [Series(parts, output) for output in range(len(choices))]
        fed_back: set[int] = set()
        controlled: set[int] = set()
        if closed_loop is not False:
            complete = [Recording(part.u, filled(part.y, 0)) for part in parts]
            fed_back = set(np.flatnonzero(feedback_strengths(complete) >= _STRENGTH).tolist())
            answering = answering_inputs(complete)
            inputs = np.vstack([part.u for part in parts])
            switched = [index for index in answering if len(np.unique(inputs[:, index])) <= 3]
            controlled = fed_back | set(switched)
            fed_back |= set(answering)

        if closed_loop and not controlled:
            controlled = fed_back = fed_back or set(range(series[0].n_inputs))
        direct = set(inputs_with_feedthrough(parts)) - fed_back
        fits = [
            identify(own, allowed.with_direct(direct), thorough)
            for own, allowed in zip(series, choices, strict=True)
        ]
        return cls(parts, fits, sorted(fed_back), sorted(controlled))

    @property
    def models(self) -> list[BoxJenkins]:
        return [fit.best for fit in self.fits]

    @property
    def settling(self) -> list[int]:
        """The outputs that neither integrate nor are unstable."""
        forms = enumerate(model.form for model in self.models)
        return [output for output, form in forms if not (form.integrates or form.shared_pole)]

    @cached_property
    def laws(self) -> list[Law]:
        return control_laws(self.parts)

    @cached_property
    def misfits(self) -> Array:
        """For each output, the test statistic for a plant that is slower, faster or nonlinear."""
        found = []
        for output, model in enumerate(fit.full for fit in self.fits):
            parts = [part for part in self.parts if not np.isnan(part.y[:, output]).all()]
            features = np.vstack([smooth_features(part.u) for part in parts])
            found.append(misfit(model, features[model.series.measured]))
        return np.array(found)

    @property
    def is_adequate(self) -> bool:
        """Whether every output passes the test of `misfits`."""
        return bool(self.misfits.max() < CERTAIN)

    def refitted(self, parts: list[Recording]) -> list[BoxJenkins]:
        """The same forms, fitted to other parts. An output that those lack keeps its model."""
        return [
            replace(model, series=Series(parts, output)).descended(LAST_STEPS)
            if sum(np.sum(~np.isnan(part.y[:, output])) for part in parts) >= FEWEST_ROWS
            else model
            for output, model in enumerate(self.models)
        ]

    @property
    def cost(self) -> float:
        return sum(model.cost for model in self.models)

    def step_responses(self, times: np.ndarray) -> Array:
        """Returns the unit step responses, as (times, inputs, outputs)."""
        return np.stack([step_responses(model, times) for model in self.models], axis=-1)

    def step_errors(self, times: np.ndarray) -> list[Array]:
        """Returns independent errors of each output's step responses, as (any, times, inputs)."""
        return [fit.step_errors(times) for fit in self.fits]
