import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from narxsearch.numerics.filters import lagged_products, low_pass


@given(st.integers(1, 200), st.floats(0, 1), st.integers(0, 1000))
def test_filters_equal_their_definitions(length, pole, seed):
    x, y = np.random.default_rng(seed).normal(size=(2, length, 2))
    expected = lfilter([1 - pole], [1, -pole], x, axis=0)
    np.testing.assert_allclose(low_pass(x, pole), expected, atol=1e-12)
    sums = [(x[lag:] * y[: length - lag]).sum(axis=0) for lag in range(length)]
    np.testing.assert_allclose(lagged_products(x, y)[:length], sums, atol=1e-10)
