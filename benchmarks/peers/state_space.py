"""State-space models trained by automatic differentiation."""

import copy
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.peers import Case, Setting, Simulate

_HIDDEN, _UPDATES_BETWEEN_CHECKS = 16, 100


def jax_sysid(case: Case) -> Iterator[Setting]:
    """For each order a linear model, and then a residual network that starts from it."""
    import jax.numpy as jnp
    from jax_sysid.models import LinearModel, Model

    inputs, outputs = map(list, zip(*case.head(5000), strict=True))
    n_inputs, n_outputs, linear = inputs[0].shape[1], outputs[0].shape[1], {}

    def trained(model: Any, adam_epochs: int) -> Simulate:
        model.loss(rho_x0=1e-4, rho_th=1e-5)
        model.optimization(adam_epochs=adam_epochs, lbfgs_epochs=500, iprint=-1)
        model.fit(outputs, inputs)

        def simulate(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            state = model.learn_x0(u[: case.washout], y[: case.washout], verbosity=False)
            return np.array(model.predict(state, u)[0])

        return simulate

    def fit_linear(order: int) -> Simulate:
        linear[order] = LinearModel(order, n_outputs, n_inputs, feedthrough=True)
        return trained(linear[order], 0)

    def fit_residual(order: int) -> Simulate:
        def layer(rows: slice, x: Any, u: Any, params: Any) -> Any:
            direct, inner, bias, outer, offset = params
            both = jnp.concatenate([x, u])
            return direct[rows] @ both + outer[rows] @ jnp.tanh(inner @ both + bias) + offset[rows]

        (a, b, c, d), rng = linear[order].ssdata(), np.random.default_rng(0)
        parts = (partial(layer, rows) for rows in (slice(order), slice(order, None)))
        model, n_rows = Model(order, n_outputs, n_inputs, *parts), order + n_outputs
        hidden = rng.normal(0, 0.3, (_HIDDEN, order + n_inputs)), rng.normal(0, 0.3, _HIDDEN)
        direct = np.block([[a, b], [c, d]])
        model.init(params=[direct, *hidden, np.zeros((n_rows, _HIDDEN)), np.zeros(n_rows)])
        return trained(model, 0)

    return (partial(fit, order) for order in (3, 6, 2, 12) for fit in (fit_linear, fit_residual))


def subnet(case: Case) -> Iterator[Setting]:
    """One SUBNET with deepSI's defaults, offered again after every few updates.

    The loop is that of deepSI's `fit`, which would write checkpoints to the home folder.
    """
    import torch
    from deepSI import SUBNET, Input_output_data, get_nu_ny_and_auto_norm
    from deepSI.fitting import compute_NMSE, data_batcher

    torch.manual_seed(0)
    torch.set_num_threads(1)
    data, past = [Input_output_data(u=u, y=y) for u, y in case.train], min(case.washout, 20)
    model = SUBNET(*get_nu_ny_and_auto_norm(data), nx=8, nb=past, na=past, feedthrough=True)
    arrays, indices = model.create_arrays(data, T=50)
    batches = data_batcher(*arrays, batch_size=min(64, len(indices)), indices=indices)
    optimiser = torch.optim.Adam(model.parameters())

    def go_on() -> Simulate:
        for batch in itertools.islice(batches, _UPDATES_BETWEEN_CHECKS):
            optimiser.zero_grad()
            compute_NMSE(model, *batch).backward()
            optimiser.step()
        kept, start = copy.deepcopy(model), case.washout - past

        def simulate(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                run = kept.simulate(Input_output_data(u=u[start:], y=y[start:]))
            return np.vstack([y[:start], run.y])

        return simulate

    return itertools.repeat(go_on)
