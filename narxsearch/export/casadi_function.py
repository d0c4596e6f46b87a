"""A model's step, and its observer's, as CasADi functions."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from narxsearch.data.conventions import Arithmetic
from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_choice
from narxsearch.model.model import Model
from narxsearch.model.terms import Product

FUNCTIONS = ("step", "update", "forecast")


def to_casadi(model: Model, function: str = "step") -> Any:
    """Gives one sample of the model, or of its observer, to CasADi.

    Args:
        model: A `Model`.
        function: "step" is (x, u) → (x_next, y), and equals `Model.step`. The others work on an
            observer's `full_state`: "update" is (x, u, y) → x_next, where NaN is not measured, and
            "forecast" is (x, u) → (x_next, y), one sample without a measurement.

    Returns:
        A `casadi.Function`.

    Example:
        >>> state, level = to_casadi(model)(model.initial_state(), 0.5)
    """
    try:
        import casadi
    except ImportError:
        raise NarxError("this needs CasADi: pip install 'narxsearch[casadi]'") from None

    require_choice("function", function, FUNCTIONS)
    if function != "step":
        return _observer(casadi, model, function)
    space = model.state_space()
    conventions = model.conventions
    x = casadi.SX.sym("x", space.n_states + conventions.n_memory)
    u = casadi.SX.sym("u", space.n_inputs)
    do = _arithmetic(casadi)
    state = casadi.vertcat(casadi.SX(0, 1), *_entries(x)[: space.n_states])
    memory = _entries(x)[space.n_states :]
    inputs = conventions.read_inputs(do, _entries(u), memory)
    v = _with_terms(casadi, casadi.vertcat(state, *inputs, 1), space.terms)
    if space.n_states:
        state = _activated(casadi, _times(casadi, space.transition, v), space.n_nonlinear)
    y = conventions.write_outputs(do, _entries(_times(casadi, space.output, v)), memory)
    results = [casadi.vertcat(state, *memory), casadi.vertcat(*y)]
    return casadi.Function("step", [x, u], results, ["x", "u"], ["x_next", "y"])


def _arithmetic(casadi: Any) -> Arithmetic:
    def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return casadi.if_else(casadi.SX(a) < b, then, otherwise)

    return Arithmetic(casadi.floor, if_less)


def _entries(vector: Any) -> list[Any]:
    return [vector[index] for index in range(vector.numel())]


def casadi_bytes(model: Model, function: str) -> bytes:
    """The file that `casadi.Function.load` opens."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "function.casadi")
        to_casadi(model, function).save(str(file))
        return file.read_bytes()


def _observer(casadi: Any, model: Model, function: str) -> Any:
    filter = model.filter
    scaling = model.scaling
    choose = casadi.if_else
    p = filter.n_outputs
    n = filter.n_linear
    is_update = function == "update"
    conventions = model.conventions
    do = _arithmetic(casadi)
    n_states = filter.n_states + conventions.n_memory
    x, u, y = map(casadi.SX.sym, "xuy", (n_states, len(scaling.input_scale), p))
    memory = _entries(x)[filter.n_states :]
    own_inputs = conventions.read_inputs(do, _entries(u), memory)
    inputs = u
    if u.numel():
        inputs = (casadi.vertcat(*own_inputs) - scaling.input_offset) / scaling.input_scale
    scaled = is_measured = casadi.SX.zeros(p)
    if is_update:
        # NaN is the one value that is not below infinity.
        is_measured = y < casadi.inf
        given = _entries(choose(is_measured, y, 0)), _entries(is_measured)
        values = conventions.read_outputs(do, *given, own_inputs, memory)
        scaled = (casadi.vertcat(*values) - scaling.output_offset) / scaling.output_scale
    edges = [0, n, n + p, n + 2 * p, filter.n_states]
    linear, trusts, ages, seen = casadi.vertsplit(x[: filter.n_states], edges)
    if is_update:
        first = casadi.vertcat(choose(is_measured, scaled, 0), inputs, 0)
        linear = choose(seen == 0, first[(filter.sources % first.numel()).tolist()], linear)
    known = _with_terms(casadi, casadi.vertcat(linear, trusts, ages, seen, inputs, 1), filter.terms)
    own, guess = casadi.vertsplit(_times(casadi, filter.output[:, :-p], known), p)
    v = casadi.vertcat(known, choose(is_measured, scaled - own, guess * trusts))
    sums = _times(casadi, filter.tracking, v)
    if is_update:
        sums = choose(seen < filter.washout, _times(casadi, filter.starting, v), sums)
    linear = _activated(casadi, sums, filter.n_nonlinear)
    ages = choose(is_measured, 0, ages + 1)
    offsets = slice(filter.first_offset, filter.first_offset + p)
    hold = filter.gains.hold
    linear[offsets] *= choose(ages > hold, 1 - 1 / hold, 1)
    following = casadi.vertcat(
        linear, choose(is_measured, 1, trusts * filter.gains.trust), ages, seen + is_update
    )
    if is_update:
        results = [casadi.vertcat(following, *memory)]
        return casadi.Function(function, [x, u, y], results, ["x", "u", "y"], ["x_next"])
    predicted = (own + guess * trusts) * scaling.output_scale + scaling.output_offset
    logged = conventions.write_outputs(do, _entries(predicted), memory)
    results = [casadi.vertcat(following, *memory), casadi.vertcat(*logged)]
    return casadi.Function(function, [x, u], results, ["x", "u"], ["x_next", "y"])


def _with_terms(casadi: Any, v: Any, terms: Sequence[Product]) -> Any:
    def root(x: Any) -> Any:
        # Not by fmax, whose derivative would multiply the root's infinite one by zero.
        return casadi.if_else(x > 0, casadi.sqrt(x), 0)

    functions = (lambda x: x, casadi.fabs, casadi.sign, root, lambda x: root(casadi.fabs(x)))
    values = (
        math.prod(functions[f](slope * v[at] + shift) for at, f, slope, shift in factors) * gain
        + level
        for factors, gain, level in terms
    )
    return casadi.vertcat(v, *values)


def _times(casadi: Any, matrix: Array, vector: Any) -> Any:
    return casadi.densify(casadi.mtimes(casadi.sparsify(casadi.DM(matrix)), vector))


def _activated(casadi: Any, sums: Any, count: int) -> Any:
    return casadi.vertcat(
        *(casadi.tanh(sums[i]) if i < count else sums[i] for i in range(sums.numel()))
    )
