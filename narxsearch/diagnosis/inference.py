"""The step responses of a Box–Jenkins model, their standard errors, and its residual tests."""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.diagnosis.box_jenkins import BoxJenkins
from narxsearch.diagnosis.series import Timeline
from narxsearch.thresholds import LAGS, SIGNIFICANT

# The record is cut into so many blocks, to see how far they disagree.
_BLOCKS = 40
# An input with less of its variance to itself moves with others.
_OWN_SHARE = 0.5
# Where the log is silent, the factors of the square and the cube are about this large, for an
# input that spans -1 to 1.
_BENDS = np.array([0.3, 0.08])


def covariance_rows(model: BoxJenkins) -> Array:
    """Returns rows whose outer products sum to the covariance of [shape; linear].

    That is the inverse of the Gauss–Newton matrix. Where the model is wrong, blocks of the
    record disagree by more than it says, and then their spread counts.
    """
    jacobian, curvature = model.local_model
    scale = np.sqrt(curvature.diagonal())
    sizes, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    root = directions / np.sqrt(np.maximum(sizes, 1e-14)) / scale[:, None]
    edges = np.unique(np.linspace(0, len(jacobian), _BLOCKS, endpoint=False).astype(int))
    scores = np.add.reduceat(jacobian * model.innovations[:, None], edges) @ root / model.variance
    spreads, directions = np.linalg.eigh(scores.T @ scores)
    rows = (root @ directions * np.sqrt(np.maximum(spreads, 1))).T
    result = np.zeros((len(rows), len(model.shape) + len(model.linear)))
    result[:, np.r_[np.ones(len(model.shape), bool), model.is_free]] = rows
    return result


def misfit(model: BoxJenkins, features: Array) -> float:
    """The Lagrange multiplier test of further `features` of the plant, in standard deviations.

    Near 0 if the model needs none of them.
    """
    innovations, new = _beside(model, features)
    basis, sizes, _ = np.linalg.svd(new, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    explained = np.sum((innovations @ basis) ** 2) / model.variance
    return float((explained - basis.shape[1]) / np.sqrt(2 * basis.shape[1]))


def clustering(model: BoxJenkins) -> float:
    """McLeod and Li's test of whether large innovations come together, in standard deviations.

    Near 0 if they do not. If they do, the model fails at some times, or the noise is not steady.
    """
    sizes = np.abs(model.innovations)
    # A few outliers should not decide.
    sizes = np.minimum(sizes, SIGNIFICANT * np.median(sizes))
    sizes = sizes - sizes.mean()
    products = np.array([sizes[lag:] @ sizes[:-lag] for lag in range(1, LAGS + 1)])
    statistic = len(sizes) * np.sum((products / (sizes @ sizes + 1e-300)) ** 2)
    return float((statistic - LAGS) / np.sqrt(2 * LAGS))


def gain_changes(model: BoxJenkins, index: int, ends: Array) -> tuple[Array, Array]:
    """Returns how an input's gain changes with its level, as shares, and their standard errors.

    There is a value for each step of `ends`, which is (steps, 2). The input's square and cube are
    tried as further regressors, through its own dynamics.
    """
    series = model.series
    u = series.u[:, index]
    middle, half = (u.max() + u.min()) / 2, np.ptp(u) / 2 or 1.0

    def powers(values: Array) -> Array:
        return half * np.power.outer((values - middle) / half, [2, 3])

    # What a straight line takes of them is part of the model's own gain.
    line = np.linalg.lstsq(np.c_[np.ones(len(u)), u], powers(u))[0]

    def bends(values: Array) -> Array:
        return powers(values) - line[0] - np.outer(values, line[1])

    now = series.rows.held(bends(u), model.form.delays[index])
    first, second = model.numerators[index]
    drive = first * now + second * series.rows.held(now, 1)
    effects = series.rows.over(model.denominators[index], drive)[series.measured]
    innovations, new = _beside(model, effects)
    covariance = np.linalg.inv(new.T @ new / model.variance + np.diag(_BENDS**-2.0))
    factors = covariance @ new.T @ innovations / model.variance
    slopes = (bends(ends[:, 1]) - bends(ends[:, 0])) / (np.diff(ends) + 1e-300)
    return slopes @ factors, np.sqrt(np.einsum("si,ij,sj->s", slopes, covariance, slopes))


def _beside(model: BoxJenkins, features: Array) -> tuple[Array, Array]:
    """The innovations and the whitened `features`, without what the model's parameters can fit."""
    line = model.series.measurements
    (poles, zeros) = model.noise
    own = model.local_model[0]
    both = np.c_[model.innovations, line.over(zeros, line.times(poles, features))]
    own = own / (np.linalg.norm(own, axis=0) + 1e-300)
    both -= own @ np.linalg.lstsq(own, both, rcond=1e-9)[0]
    return both[:, 0], both[:, 1:]


def step_responses(model: BoxJenkins, times: np.ndarray) -> Array:
    """The plant's unit step responses, so many samples after the step, as (times, inputs)."""
    line = Timeline([times.max() + 1])
    responses = [
        (_step_terms(model, line, index) @ factors[:2])[times]
        for index, factors in enumerate(model.per_input)
    ]
    return np.reshape(responses, (-1, len(times))).T


def step_errors(model: BoxJenkins, times: np.ndarray) -> Array:
    """Independent errors of `step_responses`, of one standard deviation each: (any, …)."""
    line = Timeline([times.max() + 1])
    count = len(model.shape)
    rows = covariance_rows(model)
    errors = np.zeros((len(rows), len(times), model.series.n_inputs))
    for index, factors in enumerate(model.per_input):
        terms = _step_terms(model, line, index)
        response = terms @ factors[:2]
        # The response's derivatives by the input's own parameters, and their places in `rows`.
        slopes = [model.by_lags(line, index, response), terms]
        first = count + index * model.width
        places = [4 + 2 * index, 5 + 2 * index, first, first + 1]
        if model.form.shared_pole:
            slopes.append(line.over([1.0, -model.pole, 0.0], line.delayed(response, 1)))
            places.append(count + model.n_driving + 1)
        errors[..., index] = rows[:, places] @ np.column_stack(slopes)[times].T
    return np.concatenate([errors, _swaps(model, times)])


def _swaps(model: BoxJenkins, times: np.ndarray) -> Array:
    """The errors of taking one input's effect for that of others which move with it.

    The Gauss–Newton matrix misses these if the fit gave the inputs different lags.
    """
    series = model.series
    (poles, zeros) = model.noise
    rows = []
    inputs = series.u - series.u.mean(axis=0)
    responses = step_responses(model, times)
    for index in range(series.n_inputs if series.n_inputs > 1 else 0):
        mix = np.linalg.lstsq(np.delete(inputs, index, axis=1), inputs[:, index])[0]
        mix = np.insert(-mix, index, 1)
        if (own := inputs @ mix).var() > _OWN_SHARE * inputs[:, index].var():
            continue
        strongest = int(np.argmax(np.abs(mix) * np.abs(responses).max(axis=0)))
        now = series.rows.held(own, model.form.delays[strongest])
        drive = np.c_[now, series.rows.held(now, 1)] @ model.numerators[strongest]
        effect = series.rows.over(model.denominators[strongest], drive)[series.measured]
        line = series.measurements
        size = np.linalg.norm(line.over(zeros, line.times(poles, effect))) + 1e-150
        rows.append(np.outer(responses[:, strongest], mix) * np.sqrt(model.variance) / size)
    return np.reshape(rows, (-1, len(times), series.n_inputs))


def _step_terms(model: BoxJenkins, line: Timeline, index: int) -> Array:
    """An input's step and its change, through the poles. The response is linear in these two."""
    step = line.delayed(np.ones(len(line)), model.form.delays[index])
    terms = line.over(model.denominators[index], np.c_[step, step - line.delayed(step, 1)])
    return line.over([1.0, -model.pole, 0.0], terms) if model.form.shared_pole else terms
