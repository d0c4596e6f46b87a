"""No step of a fit may stumble over the limit on a model's units."""

import numpy as np
import pytest
from plants import lag
from support import fitted_model, plant, write_log

from narxsearch import load_model
from narxsearch.limits import MAX_UNITS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("undrawn")]


@pytest.mark.long
def test_a_log_whose_box_jenkins_model_has_more_states_than_that_is_fitted():
    # That model has two states for each pair of an input and an output.
    n_inputs, n_outputs = 13, 10
    assert 2 * n_inputs * n_outputs > MAX_UNITS
    rng = np.random.default_rng(0)
    u = rng.normal(size=(300, n_inputs))
    y = np.column_stack([lag(own, 2) for own in u.T[:n_outputs]])
    y += rng.normal(0, 0.01, y.shape)
    model = fitted_model(u, y, effort=0.01, n_trials=3, input_lags=1, output_lags=1)
    assert np.std((model.simulate(u, y[: model.washout]) - y)[model.washout :]) < 0.02


def test_a_model_may_grow_up_to_the_limit(narxsearch, monkeypatch):
    for module in ("model.model_class", "search.settings"):
        monkeypatch.setattr(f"narxsearch.{module}.MAX_UNITS", 31)
    monkeypatch.setattr("narxsearch.refine.starts.random_units._SIZES", ((1, 1), *[(32, 2)] * 6))
    write_log("rig.csv", *plant(300))
    code, text = narxsearch(
        *("fit", "rig.csv", "--inputs", "valve", "--outputs", "level", "output_dir=fit"),
        *("refine.max_units=31", "refine.effort=0.1", "n_jobs=1", "tracking=none"),
    )
    assert code == 0, text
    assert load_model("fit/model.json").network.n_units <= 31
