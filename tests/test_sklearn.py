import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import regression
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from bridgemodels.sklearn import BridgeClassifier, BridgeRegressor


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [BridgeRegressor(), BridgeClassifier()])
def test_check_estimator(estimator):
    statuses = [check["status"] for check in check_estimator(estimator)]
    assert statuses.count("passed") > 40


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_weighted_lasso_equals_scikit_learns(rng, size):
    x, y = regression(rng, 80, 6)
    weight = size * rng.uniform(1, 3, 80)
    ours = BridgeRegressor(1, lam=0.1, standardize=False).fit(x, y, weight)
    assert_allclose(ours.predict(x), Lasso(0.1, tol=1e-12).fit(x, y, weight).predict(x), atol=1e-7)


def test_pipelines_searches_and_selection(frame):
    x = frame[["a", "b", "c", "d"]]
    pipeline = make_pipeline(StandardScaler(), BridgeClassifier())
    search = GridSearchCV(pipeline, {"bridgeclassifier__q": [0.5, 1]}, cv=3).fit(x, frame.event)
    assert search.best_score_ > 0.7
    selector = SelectFromModel(BridgeRegressor(), threshold=1e-12).fit(x, frame.y)
    assert list(selector.get_feature_names_out()) == ["a", "b"]
    assert BridgeRegressor().fit(x, frame.y).results_.support == ["a", "b"]
    counts = BridgeRegressor(family="poisson").fit(x, frame["count"])
    assert_allclose(counts.predict(x), np.exp(counts.intercept_ + x @ counts.coef_))


def test_clusters_follow_the_samples_through_the_sort(frame):
    x, options = (
        frame[["a", "b"]],
        {"cov_type": "cluster", "cov_kwds": {"groups": frame.index // 5}},
    )
    expected = sm.GLM(frame.event, sm.add_constant(x), sm.families.Binomial()).fit(**options)
    results = BridgeClassifier(lam=0).fit(x, frame.event).results_[0]
    assert_allclose(results.fittedvalues.sort_index(), expected.fittedvalues, rtol=1e-5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cov_type not fully supported with freq_weights")
        assert_allclose(results.refit(**options).bse, expected.bse, rtol=1e-5)
