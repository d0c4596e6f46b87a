import pickle

import numpy as np
import pandas as pd
from support import ROOT

SAMPLES = ROOT / "tests/samples/version_1"


def test_a_pickled_estimator_loads_and_predicts():
    search = pickle.loads((SAMPLES / "estimator.pickle").read_bytes())
    log, expected = (pd.read_csv(SAMPLES / name) for name in ("log.csv", "estimator.csv"))
    np.testing.assert_allclose(search.predict(log[["valve"]]), expected.level, atol=1e-9)
    assert len(search.study_.trials) == len(search.trials_) == 10
    assert search.get_params()["effort"] == 0.01
