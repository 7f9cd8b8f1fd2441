"""scikit-learn's conventions, and the fitted state."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_compose import (
    FairThresholdClassifier,
    MeanVariancePortfolio,
    MeanVarianceRegressor,
    NeymanPearsonClassifier,
    NeymanPearsonMulticlassClassifier,
    NeymanPearsonThresholdClassifier,
    PrecisionThresholdClassifier,
    QuantileRegressor,
    RiskAverseClassifier,
    RiskAverseRegressor,
)
from sklearn_compose.model_selection import RiskAversionCV
from tests.estimators.cases import GroupedByLabel, WrapperGroupedByLabel, every_case
from tests.support.reference import make_classification, make_regression, mean_variance_objective


class FirstClassCapped(NeymanPearsonMulticlassClassifier):
    """The checks choose their own labels, so ``max_errors`` is here a cap on the first class."""

    def _caps(self, labels):
        return {0: self.max_errors}


def faulty_checks(estimator):
    if isinstance(estimator, MeanVariancePortfolio):
        return {"check_estimators_nan_inf": "it puts the NaN in an asset that is not held"}
    inner = getattr(estimator, "estimator", None)
    if isinstance(inner, LogisticRegression) and hasattr(estimator, "max_fpr"):
        return {"check_classifiers_train": "it wants the threshold at a probability of 0.5"}
    is_fair = isinstance(estimator, GroupedByLabel | WrapperGroupedByLabel)
    if not (sklearn.__version__.startswith("1.6") and is_fair):
        return {}
    reason = "scikit-learn 1.6 makes y binary by its first row, which differs between the two fits"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings(
    "ignore:(Certifying|Every value|These columns|The model|The fit is worse|The classifier|No thr)"
)
@parametrize_with_checks(
    [
        MeanVarianceRegressor(),
        MeanVarianceRegressor(0.01, loss="huber", l1_ratio=0.5),
        RiskAverseRegressor(),
        RiskAverseRegressor("cvar"),
        RiskAverseClassifier(),
        RiskAverseClassifier("entropic"),
        MeanVariancePortfolio(),
        MeanVariancePortfolio(0.5, risk="cvar"),
        MeanVarianceRegressor("auto"),
        RiskAverseClassifier(risk_aversion="auto"),
        RiskAversionCV(MeanVarianceRegressor(), alphas=[1e-4], cv=2),
        RiskAversionCV(
            RiskAverseClassifier("variance"), risk_aversions=[0, 0.1], alphas=[1e-2], cv=2
        ),
        RiskAversionCV(MeanVariancePortfolio(), risk_aversions=[1, 10], cv=2),
        NeymanPearsonClassifier(),
        NeymanPearsonClassifier(surrogate="sigmoid", confidence=None),
        NeymanPearsonThresholdClassifier(LogisticRegression()),
        NeymanPearsonThresholdClassifier(RidgeClassifier()),
        PrecisionThresholdClassifier(RidgeClassifier()),
        QuantileRegressor(),
        QuantileRegressor(0.8, l1_ratio=1, alpha=0.01),
        FirstClassCapped(LogisticRegression(), 0.2),
        WrapperGroupedByLabel(LogisticRegression(), bound=1),
        GroupedByLabel(bound=0.8),
        GroupedByLabel("covariance", bound=0.5),
    ],
    expected_failed_checks=faulty_checks,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@every_case
def test_predictions_are_repeatable(case):
    X, y = case.data(n_columns=13)
    model, order = case.fit(X, y), np.random.default_rng(0).permutation(len(X))[:-3]
    scores = case.scores(model, np.asfortranarray(X))
    assert_array_equal(case.scores(model, X[order]), scores[order])
    assert_array_equal(case.scores(pickle.loads(pickle.dumps(model)), X), scores)


@every_case
def test_a_refit_forgets(case):
    model, (X, y) = case.fit(*case.data(n_columns=3, seed=1)), case.data()
    assert_array_equal(case.scores(model.fit(X, y), X), case.scores(case.fit(X, y), X))
    assert repr(model) == repr(case.model())


@every_case
def test_fitted_state_is_small_and_plain(case):
    def plain(value):
        if isinstance(value, dict):
            return all(map(plain, value.values()))
        return isinstance(value, np.ndarray | np.generic | int | float | str)

    model = case.fit(*case.data(5000))
    extra = {name: value for name, value in vars(model).items() if name not in model.get_params()}
    assert plain(extra)
    assert len(pickle.dumps(model)) < 10_000  # a quarter of one float64 for each row


@every_case
def test_history_and_progress_have_a_line_for_each_epoch(case, capsys):
    model = case.fit(*case.data(), verbose=True)
    assert set(model.history_) == {"objective", "optimality", "oracle_calls", "seconds"}
    assert {len(values) for values in model.history_.values()} == {model.n_iter_}
    assert np.all(np.diff(model.history_["oracle_calls"]) > 0)
    assert model.history_["optimality"][-1] <= model.tol
    assert capsys.readouterr().out.count("epoch") == model.n_iter_


@every_case
def test_stopping_short_warns(case):
    with pytest.warns(ConvergenceWarning, match=r"residual is \d.*Raise max_iter"):
        model = case.fit(*case.data(), max_iter=1)
    assert (model.converged_, model.n_iter_) == (False, 1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_stopping_short_keeps_the_best_point():
    X, y = make_regression(60_000, 12)
    model = MeanVarianceRegressor(0.4, tol=0, max_iter=3, random_state=0).fit(X, y)
    assert mean_variance_objective(model, X, y) == pytest.approx(model.history_["objective"].min())


def test_an_unreachable_tolerance_is_explained():
    with pytest.warns(ConvergenceWarning, match="rounding errors"):
        MeanVarianceRegressor(tol=0).fit(*make_regression(200, 40))


def test_a_warm_start_resumes():
    X, y = make_regression()
    model = MeanVarianceRegressor(0.4, warm_start=True).fit(X + 100, y)
    cold = model.n_iter_
    assert model.fit(X + 100, y).n_iter_ == 1 < cold


class StopAfterTwoEpochs:
    def __init__(self):
        self.models = []

    def setup(self, estimator, context):
        pass

    teardown = on_fit_task_begin = setup

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.models.append(fitted_estimator)
        return len(self.models) == 2


@every_case
def test_a_callback_sees_each_epoch_and_can_stop(case):
    pytest.importorskip("sklearn.callback")
    (X, y), callback = case.data(), StopAfterTwoEpochs()
    model = case.model(tol=1e-14).set_callbacks(callback).fit(X, y)
    assert model.n_iter_ == 2
    first, _, last = (case.scores(seen, X) for seen in callback.models)
    assert_array_equal(last, case.scores(model, X))
    assert not np.array_equal(first, last)


def test_scikit_learn_s_own_callbacks_work():
    callbacks = pytest.importorskip("sklearn.callback")
    monitor = callbacks.ScoringMonitor(scoring="r2")
    model = MeanVarianceRegressor().set_callbacks(monitor, callbacks.ProgressBar())
    model.fit(*make_regression())
    assert len(monitor.get_logs().data) == model.n_iter_ + 1


@pytest.mark.parametrize(
    "model",
    [
        GroupedByLabel(bound=0.3),
        NeymanPearsonClassifier(surrogate="logistic", random_state=0),
        RiskAverseClassifier("cvar"),
    ],
)
def test_running_out_of_epochs_between_stages_warns(model):
    X, y, _ = make_classification()
    for max_iter in range(1, min(model.fit(X, y).n_iter_ - 2, 8)):
        with pytest.warns(ConvergenceWarning):
            clone(model).set_params(max_iter=max_iter).fit(X, y)


class NoScoresIfBroken(LogisticRegression):
    """Fits, but with ``C=2`` then scores every row as NaN."""

    def decision_function(self, X):
        return super().decision_function(X) * (np.nan if self.C == 2 else 1)


@pytest.mark.parametrize(
    "model",
    [
        NeymanPearsonThresholdClassifier(NoScoresIfBroken()),
        NeymanPearsonMulticlassClassifier(NoScoresIfBroken(), {0: 0.1}),
        PrecisionThresholdClassifier(NoScoresIfBroken(), min_precision=0.7),
        FairThresholdClassifier(NoScoresIfBroken(), bound=0.3, confidence=0.8, sensitive_columns=0),
    ],
    ids=type,
)
def test_a_wrapper_whose_refit_is_refused_keeps_no_certificate(model):
    X, y, groups = make_classification(1500)
    X = np.column_stack([groups, X])
    model = clone(model).set_params(random_state=0)
    assert model.fit(X, y).certified_
    with pytest.raises(ValueError, match="NaN"):
        model.set_params(estimator__C=2).fit(X, y)
    assert not hasattr(model, "certified_")
    with pytest.raises(NotFittedError):
        model.predict(X)
