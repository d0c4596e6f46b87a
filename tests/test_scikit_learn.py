"""scikit-learn's own checks, as far as they suit a time series."""

import numpy as np
import pytest
import sklearn
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import plant

from narxsearch import NarxSearch, load_model
from narxsearch.diagnosis import preparation

ORDER, SHORT = "an output depends on the rows before it", "no model can be fitted to a dozen rows"
UNSUITED = {
    "check_methods_sample_order_invariance": ORDER,
    "check_methods_subset_invariance": ORDER,
    "check_fit2d_1feature": SHORT,
    "check_regressor_multioutput": SHORT,
    "check_regressors_no_decision_function": SHORT,
    "check_estimators_empty_data_messages": "a signal without inputs is allowed",
    "check_estimators_nan_inf": "in a fit, NaN is a missing value",
    "check_fit1d": "a single input may be one-dimensional",
    "check_dtype_object": "a cell that is no number is a NarxError, not a TypeError",
}
if sklearn.__version__.startswith("1.6."):
    UNSUITED["check_n_features_in_after_fitting"] = SHORT


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [NarxSearch(refine=False, n_trials=3, n_jobs=1)], expected_failed_checks=lambda _: UNSUITED
)
def test_conventions(estimator, check, monkeypatch):
    # Most checks have fewer rows than a user must give.
    monkeypatch.setattr(preparation, "FEWEST_ROWS", 15)
    check(estimator)


def test_numpys_numbers_serve_as_parameters():
    numbers = {"washout": np.int64(10), "n_trials": np.int32(4), "input_lags": np.int64(2)}
    numbers |= {"validation_fraction": np.float32(0.25), "effort": np.float32(0.01)}
    NarxSearch(**numbers, random_state=np.int64(1), n_jobs=1).fit(*plant(200)).model_.save("a.json")
    assert load_model("a.json").washout == 10
