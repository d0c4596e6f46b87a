"""A model as equations in the data's own names and units."""

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor


def unscaled_weights(network: Network, scaling: Scaling) -> Array:
    """`network.weights` for regressors and outputs in the data's units."""
    offsets = np.concatenate([scaling.output_offset, scaling.input_offset])
    scales = np.concatenate([scaling.output_scale, scaling.input_scale])
    weights, bias = network.weights.copy(), network.n_features - 1
    columns = [*range(network.n_units, bias), *range(bias + 1, weights.shape[1])]
    signals = [*network.table[:, 0], *range(network.n_outputs)]
    weights[:, columns] /= scales[signals]
    weights[:, bias] -= weights[:, columns] @ offsets[signals]
    weights[network.n_units :] *= scaling.output_scale[:, None]
    weights[network.n_units :, bias] += scaling.output_offset
    return weights


def feature_names(network: Network, signals: Signals) -> list[str]:
    """The names of ψ's entries: units, regressors and the constant."""
    units = [f"χ{unit + 1}(k)" for unit in range(network.n_units)]
    return [*units, *(regressor.name(signals) for regressor in network.regressors), "1"]


def write_equation(network: Network, scaling: Scaling, signals: Signals) -> str:
    outputs = [Regressor(output, 0).name(signals) for output in range(network.n_outputs)]
    names = [*feature_names(network, signals)[:-1], "", *outputs]
    sums = [_sum(row, names) for row in unscaled_weights(network, scaling)]
    lines = [f"{name} = {sums[network.n_units + i]}" for i, name in enumerate(outputs)]
    for unit in range(network.n_units):
        activated = f"tanh({sums[unit]})" if unit < network.n_nonlinear else sums[unit]
        lines.append(f"χ{unit + 1}(k+1) = {activated}")
    return "\n".join(lines)


def _sum(weights: Array, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight):.6g} {name}".rstrip()
        for weight, name in zip(weights, names, strict=True)
        if weight != 0
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
