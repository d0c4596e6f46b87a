"""A model's step as a CasADi function."""

from typing import Any

from narxsearch.errors import NarxError
from narxsearch.model.model import Model


def to_casadi(model: Model) -> Any:
    """A `casadi.Function` (x, u) → (x_next, y) that equals `model.step`."""
    try:
        import casadi
    except ImportError:
        raise NarxError("this needs CasADi: pip install 'narxsearch[casadi]'") from None

    space = model.state_space()
    x, u = casadi.SX.sym("x", space.n_states), casadi.SX.sym("u", space.n_inputs)
    v = casadi.vertcat(x, u, 1)
    sums = casadi.mtimes(casadi.sparsify(casadi.DM(space.transition)), v) if space.n_states else x
    rows = [
        casadi.tanh(sums[i]) if i < space.n_nonlinear else sums[i] for i in range(space.n_states)
    ]
    y = casadi.mtimes(casadi.DM(space.output), v)
    outputs = [casadi.densify(casadi.vertcat(casadi.SX(0, 1), *rows)), y]
    return casadi.Function("step", [x, u], outputs, ["x", "u"], ["x_next", "y"])
