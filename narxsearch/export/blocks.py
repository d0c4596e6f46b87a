"""A model or a controller as a block with named inputs and outputs, for a simulator to run."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from narxsearch.control.controller import Controller
from narxsearch.control.loops import Loops
from narxsearch.errors import NarxError
from narxsearch.export.graphs import step_graph
from narxsearch.model.model import Model
from narxsearch.numerics.graph import Graph


class Block(NamedTuple):
    """A `graph` from (x, u) to (x_next, y), which begins at a state of zeros."""

    description: str
    graph: Graph
    inputs: Sequence[str]
    outputs: Sequence[str]
    usual_inputs: list[float]
    units: Mapping[str, str]


def block_of(own: Model | Controller) -> Block:
    """Returns the block. A controller's starts from its `initial` inputs."""
    if isinstance(own, Model):
        usual = own.scaling.input_offset.tolist()
        signals = own.signals
        return Block(
            "A dynamic model", step_graph(own), signals.inputs, signals.outputs, usual, own.units
        )
    law = loops_of(own)
    set_points = {f"{name}_set_point": name for name in own.outputs}
    initial = {f"{name}_initial": name for name in own.inputs}
    inputs = [*set_points, *own.outputs, *own.disturbances, *initial]
    usual = [0.0] * (len(inputs) - len(initial)) + [sum(loop.limits) / 2 for loop in law.loops]
    units = {
        new: own.units[name] for new, name in (set_points | initial).items() if name in own.units
    }
    return Block("A controller", law.graph, inputs, own.inputs, usual, {**own.units, **units})


def loops_of(controller: Controller) -> Loops:
    if not isinstance(controller.law, Loops):
        raise NarxError("MPC solves a problem in each sample, so it runs only in Python")
    return controller.law
