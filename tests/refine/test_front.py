from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import plant, result_in

from narxsearch import ModelClass, NarxError, NarxSearch, load_model
from narxsearch.data.record import Signals
from narxsearch.model.regressors import candidates
from narxsearch.model.reservoir import ReservoirSettings, build_network
from narxsearch.report.formats import from_csv
from narxsearch.search.settings import Ranges
from narxsearch.search.space import SearchSpace

pytestmark = pytest.mark.long


def test_the_class_searchs_front_has_its_figures(narxsearch, rig):
    job = [*rig, "pipeline=paper", "data.test=0", "washout=40", "search=random"]
    assert narxsearch(*job, "tracking=none", "output_dir=out")[0] == 0
    front, held_out = from_csv("out/front.csv"), from_csv("rig.csv")[-130:]
    assert len(front) > 1
    assert (front.n_parameters.diff()[1:] > 0).all()
    assert (front.held_out_rmse.diff()[1:] < 0).all()
    for row in front.itertuples():
        model = load_model(Path("out", row.file))
        errors = (model.simulate(held_out[["valve"]], held_out.level[:40]) - held_out.level)[40:]
        assert model.n_parameters == row.n_parameters
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(row.held_out_rmse)


@pytest.mark.parametrize(("limit", "sampler"), [(3, "sdrr"), (20, "sdrr"), (20, "tpe")])
def test_no_class_and_no_result_is_over_the_limit(narxsearch, rig, limit, sampler):
    job = [*rig, f"search={sampler}", "search.n_trials=60", "refine.effort=0.05"]
    assert narxsearch(*job, f"max_parameters={limit}", "tracking=none", "output_dir=out")[0] == 0
    trials = from_csv("out/trials.csv")
    assert ((trials.n_units + 1) * (trials.n_units + trials.n_regressors + 2) - 1).max() <= limit
    assert 1 < result_in("out")["n_parameters"] <= limit


def test_an_integrator_keeps_to_the_limit_and_an_impossible_one_is_refused():
    u, y = plant(800, linear=True)
    y += np.linspace(0, 0.4, 800)[:, None]
    search = NarxSearch(n_trials=40, effort=0.02, n_jobs=1, max_parameters=6)
    assert search.fit(u, y).model_.n_parameters <= 6
    with pytest.raises(NarxError, match=r"max_parameters=1 allows no model.* has 2 weights"):
        search.set_params(max_parameters=1).fit(u, y)


@given(st.integers(1, 3), st.integers(0, 12), st.integers(3, 300), st.data())
def test_a_class_is_cut_down_to_the_limit_and_no_further(n_outputs, n_units, limit, data):
    signals = Signals.unnamed(2, n_outputs)
    space = SearchSpace(candidates(signals, 4, 4), Ranges(n_units=(0, 12)), limit, n_outputs)
    regressors = [name for name in space.candidates if data.draw(st.booleans())]
    asked = ModelClass(regressors=regressors, n_units=n_units, n_nonlinear=n_units)
    trained = space.canonical(asked)
    assert build_network(trained, signals, ReservoirSettings()).n_weights <= limit
    assert space.canonical(trained) == trained
    if build_network(asked, signals, ReservoirSettings()).n_weights <= limit:
        assert (trained.n_units, trained.regressors) == (n_units, asked.regressors)
