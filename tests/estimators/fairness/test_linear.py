import enum

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import FairClassifier
from tests.support.rates import exponentiated_gradient, rate_gap
from tests.support.reference import make_classification
from tests.support.tables import classification_table

RATES = ["demographic_parity", "equal_opportunity", "equalized_odds"]


@pytest.mark.parametrize("constraint", RATES)
@pytest.mark.parametrize(("n_rows", "n_groups"), [(300, 2), (3000, 5), (50_000, 2)])
def test_the_bound_holds_on_hard_predictions(constraint, n_rows, n_groups):
    X, y, groups = make_classification(n_rows, 12, n_groups=n_groups)
    weights = np.random.default_rng(0).exponential(size=n_rows)
    model = FairClassifier(constraint, bound=0.03, random_state=0)
    predicted = model.fit(X, y, weights, sensitive_features=groups).predict(X)
    assert rate_gap(constraint, predicted, y, groups, weights) == pytest.approx(model.gap_)
    assert model.gap_ <= 0.03
    assert model.score(X, y) > 0.75  # measured: 0.79 to 0.86; a constant gets about half


def test_uneven_groups_use_most_of_the_bound():
    X, y, groups = make_classification(4000)
    keep = (groups == 0) | (np.arange(4000) % 9 == 0)
    X, y, names = X[keep], y[keep], np.array(["many", "few"])[groups[keep]]
    model = FairClassifier(bound=0.05).fit(X, y, sensitive_features=names)
    assert 0.035 < rate_gap("demographic_parity", model.predict(X), y, names) <= 0.05
    assert_array_equal(model.groups_, ["few", "many"])


@pytest.mark.parametrize("constraint", [*RATES, "covariance"])
def test_a_loose_bound_is_logistic_regression(constraint):
    X, y, groups = make_classification()
    model = FairClassifier(constraint, bound=1, alpha=0.01).fit(X, y, sensitive_features=groups)
    plain = LogisticRegression(C=1 / 4, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X), atol=1e-8)


@pytest.mark.parametrize("l1_ratio", [0, 0.8])
@pytest.mark.parametrize(("n_groups", "bound"), [(2, 0.05), (2, 0), (4, 0.02)])
def test_covariance_matches_cvxpy(n_groups, bound, l1_ratio):
    X, y, groups = make_classification(n_groups=n_groups)
    model = FairClassifier("covariance", bound=bound, alpha=0.02, l1_ratio=l1_ratio)
    model.fit(X * [1, 1e2, 1e5, 1, 1] + 1e3, y, sensitive_features=groups)
    w, b, scales = cp.Variable(5), cp.Variable(), np.array([1, 1e2, 1e5, 1, 1])
    indicators = np.eye(n_groups)[groups] - np.eye(n_groups)[groups].mean(axis=0)
    penalty = l1_ratio * cp.norm1(w / scales) + (1 - l1_ratio) * cp.sum_squares(w / scales) / 2
    loss = cp.mean(cp.logistic(-cp.multiply(2 * y - 1, X @ w + b)))
    fair = [cp.abs(indicators.T @ X @ w / 400) <= bound]
    assert model.objective_ == pytest.approx(
        cp.Problem(cp.Minimize(loss + 0.02 * penalty), fair).solve(), rel=1e-6
    )
    assert model.gap_ <= max(bound, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "column"), [("Arrests", "colour"), ("HMDA", "afam"), ("credit_data", "Records")]
)
def test_accuracy_keeps_up_with_fairlearn(name, column):
    X, y, groups = classification_table(name, column)
    chances = exponentiated_gradient("demographic_parity", X, y, groups)
    bound = rate_gap("demographic_parity", chances, y, groups)
    model = FairClassifier(bound=bound).fit(X, y, sensitive_features=groups)
    assert model.score(X, y) >= np.mean(np.where(y, chances, 1 - chances)) - 0.005


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_text_columns_form_intersections_and_stay_out_of_the_model(frame):
    X, y, groups = make_classification(2000, 2)
    sensitive = {"sex": np.array(["f", "m"])[groups], "old": np.arange(2000) % 2 == 0}
    table = frame({"a": X[:, 0], **sensitive, "b": X[:, 1]})
    model = FairClassifier(bound=0.05, sensitive_columns=["sex", "old"]).fit(table, y)
    apart = FairClassifier(bound=0.05).fit(X, y, sensitive_features=frame(sensitive))
    assert model.groups_.tolist() == [["f", False], ["f", True], ["m", False], ["m", True]]
    assert_allclose(model.coef_[0], [apart.coef_[0, 0], 0, 0, apart.coef_[0, 1]], rtol=1e-6)
    unknown = frame({"a": X[:, 0], "sex": ["?"] * 2000, "old": [None] * 2000, "b": X[:, 1]})
    assert_array_equal(model.predict(unknown), apart.predict(X))


def test_a_sensitive_column_of_a_sparse_matrix():
    X, y, groups = make_classification()
    matrix = sparse.csc_array(np.column_stack([X, groups]))
    model = FairClassifier(sensitive_columns=-1).fit(matrix, y)
    apart = FairClassifier().fit(X, y, sensitive_features=groups)
    assert_array_equal(model.predict(matrix), apart.predict(X))


@pytest.mark.parametrize("routing", [True, False])
def test_each_fold_gets_its_own_groups(routing):
    X, y, groups = make_classification(900)
    folds, gaps = KFold(3, shuffle=True, random_state=0), []
    search = GridSearchCV(
        make_pipeline(StandardScaler(), FairClassifier()),
        {"fairclassifier__bound": [0.03]},
        cv=folds,
        scoring=lambda model, X_test, y_test: gaps.append(model) or 0.0,
        error_score="raise",
    )
    key = "sensitive_features" if routing else "fairclassifier__sensitive_features"
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(X, y, **{key: pd.Series(groups, index=np.arange(900)[::-1])})
        for model, (train, _) in zip(gaps, folds.split(X), strict=True):
            assert rate_gap(RATES[0], model.predict(X[train]), y[train], groups[train]) <= 0.03
        with pytest.raises(ValueError, match="pass sensitive_features"):
            search.fit(X, y)


def test_integer_weights_equal_repeated_rows():
    X, y, groups = make_classification()
    counts = np.random.default_rng(0).integers(4, size=400)
    weighted = FairClassifier(bound=0.05).fit(X, y, counts, sensitive_features=groups)
    X, y, groups = (np.repeat(values, counts, axis=0) for values in (X, y, groups))
    repeated = FairClassifier(bound=0.05).fit(X, y, sensitive_features=groups)
    assert_allclose(weighted.coef_, repeated.coef_, rtol=1e-7)


def test_predicting_one_class_warns():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((1000, 2)), rng.random(1000) < 0.95
    with pytest.warns(UserWarning, match="predicts only one class, True"):
        FairClassifier(bound=0.001).fit(X, y, sensitive_features=X[:, 0] > 0)


def test_a_continuous_column_still_meets_the_bound():
    X, y, _ = make_classification(60)
    with pytest.warns(UserWarning, match="merge small groups"):
        assert FairClassifier(sensitive_columns=[0]).fit(X, y).gap_ == 0


def test_bad_groups_are_named():
    X, y, groups = make_classification()
    names = np.where((groups == 1) & (y == 0), "north", "south")
    for features, message in [
        (names, "Group 'north' has no rows of class 1"),
        (groups[1:], "sensitive_features has 399"),
        (np.where(groups, np.nan, 1), "missing values"),
        (pd.array(["a", None] * 200, dtype="string"), "missing values"),
        (["a", None] * 200, "missing values"),
        (["a", np.nan] * 200, "missing values"),
        (pd.to_datetime(["2020", None] * 200), "missing values"),
        (np.array(["2020", "NaT"] * 200, "datetime64[D]"), "missing values"),
        (X[:, 0], "400 groups in 400 rows"),
        (np.column_stack([np.arange(400) % 19, np.arange(400) % 20]), "380 groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            FairClassifier("equal_opportunity").fit(X, y, sensitive_features=features)
    with pytest.raises(ValueError, match="exactly one place"):
        FairClassifier(sensitive_columns=0).fit(X, y, sensitive_features=groups)


def test_groups_need_no_order():
    X, y, groups = make_classification()
    members = np.array(list(enum.Enum("Side", ["left", "right"])))
    model = FairClassifier().fit(X, y, sensitive_features=members[groups].tolist())
    assert_array_equal(model.groups_, members)
    assert_array_equal(model.coef_, FairClassifier().fit(X, y, sensitive_features=groups).coef_)


def test_a_scoring_monitor_follows_the_fit():
    monitor = pytest.importorskip("sklearn.callback").ScoringMonitor(scoring="accuracy")
    X, y, groups = make_classification()
    model = FairClassifier().set_callbacks(monitor).fit(X, y, sensitive_features=groups)
    assert len(monitor.get_logs().data) == model.n_iter_ + 1


@pytest.mark.parametrize("class_weight", ["balanced", {1: 3.0}])
def test_class_weights_reach_the_loss_and_not_the_rates(class_weight):
    X, y, groups = make_classification(1000)
    y *= X[:, 1] > 0
    model = FairClassifier(bound=1, alpha=0.01, class_weight=class_weight)
    total = 1000 if class_weight == "balanced" else 1000 + 2 * y.sum()
    plain = LogisticRegression(
        C=100 / total, class_weight=class_weight, solver="newton-cholesky", tol=1e-12
    )
    assert_allclose(model.fit(X, y, sensitive_features=groups).coef_, plain.fit(X, y).coef_, 1e-6)
    predicted = model.set_params(bound=0.03).fit(X, y, sensitive_features=groups).predict(X)
    assert rate_gap(RATES[0], predicted, y, groups) == pytest.approx(model.gap_)
    with pytest.raises(ValueError, match="class_weight has"):
        model.set_params(class_weight={2: 1}).fit(X, y, sensitive_features=groups)
