import numpy as np
import pytest
from scipy.signal import lfilter
from support import plant

from narxsearch.data.record import Recording
from narxsearch.diagnosis.feedthrough import inputs_needed_at_once, inputs_with_feedthrough


def recording(seed, direct, bend=np.tanh, delay=1):
    """Two inputs drive a random plant. Only the second can act within the sample."""
    rng = np.random.default_rng(seed)
    hold, poles = rng.integers(1, 40), np.poly(rng.uniform(0.1, 0.97, 2))
    u = np.repeat(rng.uniform(-1, 1, (800, 2)), hold, axis=0)[:800]
    drive = bend(rng.uniform(1, 2) * u).sum(axis=1)
    y = lfilter([0] * delay + [poles.sum()], poles, drive)
    y += y.std() * (direct * u[:, 1] + rng.normal(0, rng.uniform(0.002, 0.05), 800))
    return Recording(u, y[:, None])


@pytest.mark.parametrize(("direct", "expected"), [(0, []), (0.3, [1])])
def test_feedthrough_is_found_only_where_the_plant_has_it(direct, expected):
    found = [inputs_with_feedthrough([recording(seed, direct)]) for seed in range(60)]
    assert found.count(expected) >= 57 + 2 * (not direct)


def test_units_get_the_present_input_only_for_a_first_effect_that_is_nonlinear():
    for options in ({"bend": np.positive}, {"delay": 3}):
        found = [inputs_needed_at_once([recording(seed, 0, **options)]) for seed in range(30)]
        assert found.count([]) >= 27  # each of the two inputs is tested at the 2% level
    assert inputs_needed_at_once([Recording(*plant(400))]) == [0]
    u = plant(400, 2)[0]
    product = lfilter([0, 0.2], [1, -0.8], u.prod(axis=1))
    assert inputs_needed_at_once([Recording(u, product[:, None])]) == [0, 1]
