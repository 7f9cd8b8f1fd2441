import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.path import Path
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import (
    FairClassifier,
    MeanVariancePortfolio,
    MeanVarianceRegressor,
    NeymanPearsonClassifier,
)
from sklearn_compose.metrics import fairness_gap
from sklearn_compose.model_selection import RiskAversionCV
from sklearn_compose.plotting import (
    ConvergenceDisplay,
    FairnessFrontierDisplay,
    NeymanPearsonROCDisplay,
    RiskFrontierDisplay,
    TrialsDisplay,
)
from tests.support.reference import make_classification, make_regression
from tests.support.tables import factor_returns

X, Y = make_regression()


@pytest.mark.parametrize("nested", [False, True])
def test_the_frontier_shows_training_and_held_out_losses(nested):
    model, (_, ax) = make_pipeline(StandardScaler(), MeanVarianceRegressor(0.3)), pyplot.subplots()
    model = make_pipeline(model) if nested else model
    display = RiskFrontierDisplay.from_estimator(
        model, X[:150], Y[:150], X_test=X[150:], y_test=Y[150:], risk_aversions=[0, 0.3], ax=ax
    )
    losses = (model.fit(X[:150], Y[:150]).predict(X) - Y) ** 2 / 2
    for line, part in zip(display.lines_, np.split(losses, [150]), strict=True):
        assert_allclose(line.get_xydata()[1], [part.var(), part.mean()], rtol=1e-6)
    assert display.ax_ is ax
    assert display.plot().ax_ is not ax


def test_a_portfolio_s_frontier_shows_returns():
    returns, model = factor_returns(200, 5), MeanVariancePortfolio(3.0)
    display = RiskFrontierDisplay.from_estimator(model, returns, risk_aversions=[3.0])
    assert_allclose(display.lines_[0].get_ydata(), model.fit(returns).predict(returns).mean())


@pytest.mark.parametrize("pos_label", [0, 1])
def test_the_roc_point_is_that_of_predict_and_lies_in_the_band(pos_label):
    X, y, _ = make_classification(2000)
    model = NeymanPearsonClassifier(0.1, pos_label=pos_label, random_state=0).fit(
        X[:1000], y[:1000]
    )
    display = NeymanPearsonROCDisplay.from_estimator(model, X[1000:], y[1000:])
    predicted, positive = model.predict(X[1000:]) == pos_label, y[1000:] == pos_label
    point = predicted[~positive].mean(), predicted[positive].mean()
    assert_allclose(display.point_.get_xydata(), [point])
    band = Path(display.band_.get_xy())
    assert band.contains_point(point)
    assert not band.contains_point((point[0], point[1] - 0.2))


def test_convergence_shows_the_history():
    model = MeanVarianceRegressor().fit(X, Y)
    line = ConvergenceDisplay.from_estimator(model, x="oracle_calls", color="red").line_
    assert_allclose(line.get_xdata(), model.history_["oracle_calls"])
    assert_allclose(line.get_ydata(), model.history_["optimality"], atol=1e-15)
    assert line.get_color() == "red"


def test_trials_show_paired_differences():
    display = TrialsDisplay.from_estimator(
        {"a": Ridge(), "b": Ridge(30)}, X, Y, n_trials=4, baseline="a"
    )
    first, second = display.trials.results["test_score"].reshape(2, 4)
    assert_allclose(display.points_.get_offsets()[:, 0], np.r_[np.zeros(4), second - first])


def test_the_wrong_estimator_is_named():
    with pytest.raises(NotFittedError):
        ConvergenceDisplay.from_estimator(MeanVarianceRegressor())
    with pytest.raises(ValueError, match="Ridge has no history_"):
        ConvergenceDisplay.from_estimator(Ridge().fit(X, Y))
    with pytest.raises(ValueError, match="Ridge is not a Neyman-Pearson"):
        NeymanPearsonROCDisplay.from_estimator(Ridge(), X, Y)


def test_the_frontier_of_a_search_has_error_bars():
    search = RiskAversionCV(MeanVarianceRegressor(), alphas=[1e-4, 1], rule="best")
    display = RiskFrontierDisplay.from_estimator(search.fit(*make_regression()))
    own = search.cv_results_["param_alpha"] == search.best_params_["alpha"]
    assert (
        display.lines_[0].get_xdata().tolist() == search.cv_results_["tail_test_loss"][own].tolist()
    )
    assert display.risk_aversions[display.chosen] == search.best_params_["risk_aversion"]
    assert (display.errorbar_.has_xerr, display.errorbar_.has_yerr) == (True, True)


@pytest.mark.parametrize("columns", [None, [2]])
def test_the_fairness_frontier_plots_what_the_metric_measures(columns):
    X, y, groups = make_classification(1600, 2)
    X, train, test = np.column_stack([X, groups * bool(columns)]), slice(0, 1000), slice(1000, None)
    model = make_pipeline(StandardScaler(), FairClassifier(sensitive_columns=columns))
    own, others = (None, None) if columns else (groups[train], groups[test])
    display = FairnessFrontierDisplay.from_estimator(
        model,
        X[train],
        y[train],
        sensitive_features=own,
        X_test=X[test],
        y_test=y[test],
        sensitive_features_test=others,
    )
    assert np.all(display.gaps <= display.bounds)
    assert display.accuracies[0] < display.accuracies[-1]
    model[-1].set_params(bound=display.bounds[2])
    model.fit(X[train], y[train], fairclassifier__sensitive_features=own)
    gap = fairness_gap(y[test], model.predict(X[test]), sensitive_features=groups[test])
    assert display.lines_[1].get_xydata()[2].tolist() == [gap, model.score(X[test], y[test])]
