"""Warnings of a run that leaves the ranges that training saw."""

from collections.abc import Iterable, Sequence

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.model.domain import OUTPUT_MARGIN, RANGE_MARGIN, Domain
from narxsearch.model.system import System
from narxsearch.words import counted


def range_warnings(
    run: Array,
    domain: Domain,
    system: System,
    scaling: Scaling,
    names: Sequence[str],
    has_diverged: bool,
) -> list[str]:
    """A message for each signal that goes far outside its training range.

    The rows of `run` are scaled [outputs, inputs].
    """
    first = system.n_outputs
    excess = domain.excess(run)
    outputs, inputs = np.hsplit(np.array([domain.low, domain.high]), [first])
    low, high = np.hstack([scaling.restore_outputs(outputs), scaling.restore_inputs(inputs)])

    def outside(role: str, signals: Iterable[int], margin: float) -> list[str]:
        return [
            f"the {role} {names[i]!r} is outside its training range of "
            f"{low[i]:.4g} to {high[i]:.4g} in {counted(len(rows), 'row')}, from row {rows[0]}. "
            "The run may be far off there, so log that range before you rely on it"
            for i in signals
            if len(rows := np.flatnonzero(excess[:, i] > margin))
        ]

    messages = outside("input", (first + index for index in system.used_inputs), RANGE_MARGIN)
    # An output that strays for either of those reasons is no news.
    return messages if messages or has_diverged else outside("output", range(first), OUTPUT_MARGIN)
