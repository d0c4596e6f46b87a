"""The expression graphs that the exports print. Their signals are as the plant logs them.

Each state ends with what the model remembers of its angles and counters.
"""

from collections.abc import Callable
from typing import Any

from narxsearch.model.model import Model
from narxsearch.model.observer.start import corrected_step
from narxsearch.numerics.graph import Graph
from narxsearch.symbols import if_less


def step_graph(model: Model) -> Graph:
    """Returns the graph of `Model.step`, from (x, u) to (x_next, y)."""
    return _free_step(model, model.system.step, model.system.n_states)


def forecast_graph(model: Model) -> Graph:
    """Returns the graph of the observer's step without a measurement, in the same form."""
    unknown = [0.0] * model.system.n_outputs

    def step(x: list[Any], u: list[Any]) -> Any:
        return model.filter.step(x, unknown + u, unknown, is_counted=False)

    return _free_step(model, step, model.filter.n_states)


def update_graph(model: Model) -> Graph:
    """Returns the graph of `Observer.update`, from (x, u, y, known) to x_next.

    `known` is 1 for each output that was measured. For any other, it and y are 0.
    """
    n = model.filter.n_states

    def update(x: list[Any], u: list[Any], y: list[Any], known: list[Any]) -> Any:
        state, memory = x[:n], x[n:]
        signals = _signals(model, u, y, known, memory)
        for place, source in enumerate(model.filter.sources):
            state[place] = if_less(state[-1], 0.5, [*signals, 0.0][source], state[place])
        return (model.filter.step(state, signals, known)[0] + memory,)

    return Graph(update, x=n + model.conventions.n_memory, **_sizes(model))


def reading_graph(model: Model) -> Graph:
    """Returns the graph from (memory, u, y, known) to the next memory and the scaled signals."""

    def read(memory: list[Any], u: list[Any], y: list[Any], known: list[Any]) -> Any:
        return memory, _signals(model, u, y, known, memory)

    return Graph(read, memory=model.conventions.n_memory, **_sizes(model))


def start_graph(model: Model) -> Graph:
    """Returns the graph from (x, scaled signals, known, gain) to x_next, as in a washout."""
    n, p = model.system.n_states, model.system.n_outputs
    sizes = {"x": n, "signals": len(model.signals.names), "known": p, "gain": n * p}
    return Graph(lambda *arguments: corrected_step(model.system, *arguments)[:1], **sizes)


def _sizes(model: Model) -> dict[str, int]:
    system = model.system
    return {"u": system.n_inputs, "y": system.n_outputs, "known": system.n_outputs}


def _free_step(model: Model, scaled_step: Callable[..., Any], n: int) -> Graph:
    conventions = model.conventions
    scaling = model.scaling

    def step(x: list[Any], u: list[Any]) -> Any:
        memory = x[n:]
        inputs = conventions.read_inputs(u, memory)
        state, y = scaled_step(x[:n], _scaled(inputs, scaling.input_offset, scaling.input_scale))
        y = [y[i] * scaling.output_scale[i] + scaling.output_offset[i] for i in range(len(y))]
        y = conventions.write_outputs(y, memory)
        return state + memory, y

    return Graph(step, x=n + conventions.n_memory, u=model.system.n_inputs)


def _signals(
    model: Model, u: list[Any], y: list[Any], known: list[Any], memory: list[Any]
) -> list[Any]:
    """Returns the scaled [outputs, inputs] of a logged sample, and moves `memory` on."""
    inputs = model.conventions.read_inputs(u, memory)
    outputs = model.conventions.read_outputs(y, known, inputs, memory)
    signals = _scaled(outputs + inputs, model.scaling.offsets, model.scaling.scales)
    signals[: len(y)] = [if_less(known[i], 0.5, 0.0, signals[i]) for i in range(len(y))]
    return signals


def _scaled(values: list[Any], offsets: Any, scales: Any) -> list[Any]:
    return [(values[i] - offsets[i]) / scales[i] for i in range(len(values))]
