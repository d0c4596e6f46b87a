import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import plant

from narxsearch import NarxSearch, certify
from narxsearch.model.network import Network
from narxsearch.model.stability import loop_matrix
from narxsearch.optimize import certificates
from narxsearch.optimize.contraction import Barrier, HalvedLoop


def shaken(model, seed, size):
    trainable = model.network.trainable(units=True, bias=True)
    shift = size * np.random.default_rng(seed).normal(size=trainable.shape) * trainable
    return model.network.with_weights(0.5 * model.network.weights + shift)


def contracts(network, metric):
    """At every corner of the tanh slopes, and so between them."""
    loop = loop_matrix(network)
    for corner in product((0, 1), repeat=network.n_nonlinear):
        sloped = np.r_[corner, np.ones(len(loop) - len(corner))][:, None] * loop
        if np.linalg.eigvalsh(metric - sloped.T @ metric @ sloped)[0] <= 0:
            return False
    return np.linalg.eigvalsh(metric)[0] > 0


@given(st.integers(0, 1000))
def test_a_certificate_holds_at_every_slope_and_the_peak_is_not_missed(model, seed):
    network = shaken(model, seed, 0.22)
    if (metric := certificates._circle_metric(network)) is not None:
        assert contracts(network, metric)
    else:
        assert not certify(model.with_network(network))
    loop = HalvedLoop.of(network, np.zeros(3))
    peak = loop.gains(np.linspace(0, np.pi, 1000)).max()
    assert loop.peak(0.999 * peak)[0] >= 0.999 * peak


def test_the_circle_criterion_certifies_what_a_diagonal_matrix_cannot(model):
    """A slow lag under strong negative feedback through a tanh: a slope of -1 would upset it."""
    weights = np.array([[0, -1.0, 0, 0], [0.3, 0.9, 0, 0], [0, 1, 0, 0]])
    network = Network((), 1, 1, weights)
    assert certificates._find_metric(loop_matrix(network), 1) is None
    assert contracts(network, certify(model.with_network(network)).matrix)
    weights[0, 1] = 1
    assert not certify(model.with_network(network))


@pytest.mark.parametrize("seed", range(3))
def test_the_barriers_gradient_matches_finite_differences(model, seed):
    network, rng = shaken(model, seed, 0.15), np.random.default_rng(seed)
    trainable, scales = network.trainable(units=True, bias=True), rng.normal(0, 0.3, 3)
    angles = np.linspace(0, np.pi, 15)
    barrier = Barrier(scales, 1.1 * HalvedLoop.of(network, scales).gains(angles).max(), angles)
    direction, along = rng.normal(size=trainable.shape) * trainable, rng.normal(size=3)
    ahead, behind = (
        replace(barrier, log_scales=scales + h * along).penalty(
            network.with_weights(network.weights + h * direction)
        )
        for h in (1e-7, -1e-7)
    )
    assert 0 < ahead < math.inf
    slope = barrier.derivatives(network, trainable)[0] @ np.r_[direction[trainable], along]
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


@pytest.mark.long
def test_a_certified_search_refines_a_nonlinear_model():
    (u, y), (new_u, new_y) = plant(600), plant(600, seed=1, noise=0)
    search = NarxSearch(certified=True, effort=0.15, n_jobs=1).fit(u, y)
    assert search.model_.refined
    assert contracts(search.model_.network, certify(search.model_).matrix)
    assert search.score(new_u, new_y) > 0.999
