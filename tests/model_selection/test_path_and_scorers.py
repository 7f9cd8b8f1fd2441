import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import MeanVarianceRegressor, RiskAverseClassifier
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import risk_path
from tests.support.reference import make_regression, mean_variance_objective


@pytest.mark.parametrize("loss", ["squared_error", "huber", "log_cosh"])
def test_the_scorer_is_minus_the_unpenalised_objective(loss):
    X, y = make_regression()
    weights = np.arange(200) % 3
    model = MeanVarianceRegressor(0.7, loss=loss, epsilon=0.5, alpha=0).fit(X, y)
    scorer = make_risk_scorer("variance", risk_aversion=0.7, loss=loss, epsilon=0.5)
    expected = mean_variance_objective(model, X, y, weights)
    assert scorer(model, X, y, sample_weight=weights) == pytest.approx(-expected)


def test_the_scorer_takes_routed_weights():
    X, y = make_regression()
    weights, split = np.arange(200) % 3, [(np.arange(100), np.arange(100, 200))]
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_risk_scorer("variance", risk_aversion=1).set_score_request(sample_weight=True)
        model = MeanVarianceRegressor(1, alpha=0).set_fit_request(sample_weight=True)
        run = cross_validate(
            model, X, y, cv=split, scoring=scorer, params={"sample_weight": weights}
        )
    model.fit(X[:100], y[:100], weights[:100])
    expected = mean_variance_objective(model, X[100:], y[100:], weights[100:])
    assert run["test_score"][0] == pytest.approx(-expected)


def test_a_search_by_risk_prefers_risk_aversion():
    search = GridSearchCV(
        make_pipeline(StandardScaler(), MeanVarianceRegressor()),
        {"meanvarianceregressor__risk_aversion": [0, 1]},
        scoring=make_risk_scorer("variance", risk_aversion=1),
    )
    assert search.fit(*make_regression(3000)).best_index_ == 1


def test_the_path_equals_separate_fits_and_trades_mean_for_risk():
    X, y = make_regression()
    path = risk_path(MeanVarianceRegressor(alpha=0), X, y, n_points=8)
    for risk_aversion, coef in zip(path.risk_aversions, path.coefs, strict=True):
        assert_allclose(coef, MeanVarianceRegressor(risk_aversion, alpha=0).fit(X, y).coef_, 1e-6)
    assert np.all(np.diff(path.means) > 0)
    assert np.all(np.diff(path.risks) < 0)
    assert_allclose(path.objectives, path.means + path.risk_aversions * path.risks)


def test_the_default_grid_follows_the_units():
    X, y = make_regression()
    plain, dollars = (risk_path(MeanVarianceRegressor(), X, s * y, n_points=4) for s in (1, 1e3))
    assert_allclose(dollars.risk_aversions * 1e6, plain.risk_aversions)


def test_the_path_of_a_pipeline():
    X, y = make_regression()
    pipeline = make_pipeline(StandardScaler(), MeanVarianceRegressor(0.5))
    path = risk_path(pipeline, X, y, risk_aversions=[0.1, 0.5])
    assert_allclose(path.estimators[1].predict(X), pipeline.fit(X, y).predict(X), atol=1e-7)


def test_bad_arguments_are_named():
    X, y = make_regression()
    with pytest.raises(ValueError, match="got Ridge"):
        risk_path(Ridge(), X, y)
    with pytest.raises(ValueError, match="risk_aversions"):
        risk_path(MeanVarianceRegressor(), X, y, risk_aversions=[])
    with pytest.raises(ValueError, match="risk must be one of"):
        make_risk_scorer("luck", risk_aversion=1)


@pytest.mark.filterwarnings("ignore:The scoring")
def test_a_weighted_search_with_several_scorers():
    scoring = {
        "risk": make_risk_scorer("variance", risk_aversion=0),
        "mse": "neg_mean_squared_error",
    }
    search = GridSearchCV(Ridge(), {}, scoring=scoring, refit="risk")
    results = search.fit(*make_regression(), sample_weight=np.arange(200.0)).cv_results_
    assert_allclose(2 * results["mean_test_risk"], results["mean_test_mse"])


@pytest.mark.parametrize(
    ("model", "container"),
    [
        (MeanVarianceRegressor(), np.asarray),
        (MeanVarianceRegressor(alpha=0.1, l1_ratio=0.5, positive=True), np.asfortranarray),
        (MeanVarianceRegressor(loss="huber"), sparse.csr_array),
        (RiskAverseClassifier("variance"), np.asarray),
    ],
    ids=repr,
)
def test_a_path_that_shares_its_passes_equals_cold_fits(model, container):
    X, y = make_regression(40_000, 14)
    X[:, -1] = np.arange(40_000) < 2
    y, weights = y > 3 if is_classifier(model) else y, np.arange(40_000) % 5
    path = risk_path(
        model.set_params(random_state=0), container(X), y, n_points=7, sample_weight=weights
    )
    assert path.estimators[3].solver_params_["epoch_length"] == 1
    for fit, mean in zip(path.estimators, path.means, strict=True):
        cold = clone(fit).fit(X, y, weights)
        assert fit.converged_
        assert fit.objective_ == pytest.approx(cold.objective_, rel=2e-8)
        assert fit.certified_global_ == cold.certified_global_
        assert mean == pytest.approx(
            -make_risk_scorer("std", risk_aversion=0, loss=model.loss)(fit, X, y, weights)
        )


def test_a_grid_keeps_its_order():
    path = risk_path(MeanVarianceRegressor(), *make_regression(), risk_aversions=[1, 0, 0.1])
    assert path.risk_aversions.tolist() == [1, 0, 0.1]
    assert path.means.argsort().tolist() == [1, 2, 0]
