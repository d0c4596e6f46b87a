import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.data.feedthrough import inputs_with_feedthrough
from narxsearch.data.record import Recording


def recording(seed, direct):
    """Two inputs drive a random plant. Only the second can act within the sample."""
    rng = np.random.default_rng(seed)
    hold, poles = rng.integers(1, 40), np.poly(rng.uniform(0.1, 0.97, 2))
    u = np.repeat(rng.uniform(-1, 1, (800, 2)), hold, axis=0)[:800]
    drive = np.tanh(rng.uniform(0.2, 2) * u).sum(axis=1)
    y = lfilter([0, poles.sum()], poles, drive)
    y += y.std() * (direct * u[:, 1] + rng.normal(0, rng.uniform(0.002, 0.05), 800))
    return Recording(u, y[:, None])


@pytest.mark.parametrize(("direct", "expected"), [(0, []), (0.3, [1])])
def test_feedthrough_is_found_only_where_the_plant_has_it(direct, expected):
    found = [inputs_with_feedthrough([recording(seed, direct)]) for seed in range(60)]
    assert found.count(expected) >= 59
