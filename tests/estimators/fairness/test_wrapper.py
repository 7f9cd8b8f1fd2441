import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    PredefinedSplit,
    ShuffleSplit,
    TimeSeriesSplit,
)
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from benchmarks.constrained import rate_gap
from sklearn_compose import FairClassifier, FairThresholdClassifier
from tests.reference import make_classification

X, Y, GROUPS = make_classification(1500, 4)


def wrapped(estimator=None, **settings):
    return FairThresholdClassifier(estimator or LogisticRegression(), random_state=0, **settings)


@pytest.mark.parametrize("n_groups", [2, 5])
@pytest.mark.parametrize(
    "constraint", ["demographic_parity", "equal_opportunity", "equalized_odds"]
)
def test_the_bound_carries_over_to_new_rows(constraint, n_groups):
    (X, y, groups), new = (make_classification(n, 4, n, n_groups) for n in (12_000, 100_000))
    model = wrapped(constraint=constraint, bound=0.04).fit(X, y, sensitive_features=groups)
    assert model.gap_ <= 0.04
    assert rate_gap(constraint, model.predict(new[0]), *new[1:]) < 0.075
    linear = FairClassifier(constraint, bound=0.04).fit(X, y, sensitive_features=groups)
    assert model.score(*new[:2]) > linear.score(*new[:2]) - 0.01


def test_it_finds_the_best_blind_rule_of_a_known_population():
    """The true chances are known, so SciPy can find that rule's one coefficient."""
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=120_000)
    X = rng.standard_normal((120_000, 2)) + np.outer(groups, [1.5, 0])
    chances = special.expit(X @ [1, 1.5] - 0.75)
    lifts = (
        stats.norm.pdf(X[:, 0], 1.5) / (stats.norm.pdf(X[:, 0], 1.5) + stats.norm.pdf(X[:, 0]))
        - 0.5
    )

    def rule(price):
        return 2 * chances - 1 > price * lifts

    y = rng.random(len(X)) < chances
    model = wrapped().fit(X[:20_000], y[:20_000], sensitive_features=groups[:20_000])
    gap = rate_gap("demographic_parity", model.predict(X), y, groups)
    price = optimize.brentq(
        lambda p: np.diff([rule(p)[groups == g].mean() for g in (0, 1)])[0] - gap, 0, 9
    )
    best, ours = (np.where(p, chances, 1 - chances).mean() for p in (rule(price), model.predict(X)))
    assert ours > best - 0.002


def test_a_loose_bound_keeps_the_classifier():
    model = wrapped(bound=1).fit(X, Y, sensitive_features=GROUPS)
    assert_allclose(
        model.predict_proba(X),
        np.mean([m.predict_proba(X) for m in model.estimators_], axis=0),
        atol=1e-12,
    )


def test_a_pipeline_on_raw_columns_never_sees_the_groups():
    table = pd.DataFrame({"a": X[:, 0], "sex": np.array(["f", "m"])[GROUPS], "old": X[:, 3] > 0})
    table["town"] = np.where(X[:, 1] > 0, "north", "south")
    encoder = make_column_transformer((OneHotEncoder(), ["town"]), remainder=StandardScaler())
    model = wrapped(
        make_pipeline(encoder, LogisticRegression()), sensitive_columns=["sex", "old"], bound=0.1
    )
    model.fit(table, np.array(["no", "yes"])[Y], 1.0 + Y)
    assert model.groups_.shape == (4, 2)
    assert model.estimators_[0].feature_names_in_.tolist() == ["a", "town"]
    assert_array_equal(model.predict(table.assign(sex=None, old="?")), model.predict(table))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(table.iloc[:, ::-1])


def test_a_frozen_classifier_is_not_refitted():
    frozen = FrozenEstimator(LogisticRegression().fit(*make_classification(900, 4, 1)[:2]))
    before = frozen.coef_.copy()
    model = wrapped(frozen).fit(X, Y, np.ones(1500), sensitive_features=GROUPS)
    assert_array_equal([fold.coef_ for fold in model.estimators_] + [frozen.coef_], [before] * 4)
    assert rate_gap("demographic_parity", model.predict(X), Y, GROUPS) < 0.03
    with pytest.raises(ValueError, match="but estimator has"):
        model.fit(X, Y + 1, sensitive_features=GROUPS)


class Remembers(LogisticRegression):
    """Knows its rows by their first column."""

    def fit(self, X, y, sample_weight=None):
        self.rows_, self.weights_, self.repeats_ = X[:, 0], sample_weight, []
        return super().fit(X, y, sample_weight)

    def predict_proba(self, X):
        self.repeats_.append(np.isin(X[:, 0], self.rows_).sum())
        return super().predict_proba(X)


@pytest.mark.parametrize(
    "cv", [3, ShuffleSplit(3, test_size=0.4, random_state=0), TimeSeriesSplit(3)], ids=type
)
def test_no_fold_scores_its_own_rows(cv):
    model = wrapped(Remembers(), constraint="equalized_odds", bound=0.1, cv=cv).fit(
        X, Y, sensitive_features=GROUPS
    )
    models = [*model.estimators_, *np.ravel(model.group_estimators_)]
    assert [m.repeats_ for m in models] == [[0]] * 9


@pytest.mark.parametrize("routing", [False, True])
def test_weights_and_a_splitter_s_groups_reach_their_own_rows(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        inner = Remembers().set_fit_request(sample_weight=True) if routing else Remembers()
        model = wrapped(make_pipeline(inner), cv=GroupKFold(3), bound=0.1)
        model.fit(X, Y, np.exp(X[:, 0]), sensitive_features=GROUPS, groups=X[:, 0] // 0.1)
    for fold in [*model.estimators_, *(own for (own,) in model.group_estimators_)]:
        assert_array_equal(fold[-1].weights_, np.exp(fold[-1].rows_))
        assert not set(fold[-1].rows_ // 0.1) & set(np.setdiff1d(X[:, 0], fold[-1].rows_) // 0.1)


def test_a_search_routes_the_groups_and_jobs_change_nothing():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            make_pipeline(StandardScaler(), wrapped()),
            {"fairthresholdclassifier__bound": [0.05]},
            cv=2,
            error_score="raise",
        )
        assert search.fit(X, Y, sensitive_features=GROUPS).best_estimator_[-1].gap_ <= 0.05
    with parallel_config("threading"):
        fits = [wrapped(n_jobs=n).fit(X, Y, sensitive_features=GROUPS) for n in (None, 2)]
    assert_array_equal(*(fit.decision_function(X) for fit in fits))


def test_hard_probabilities_and_a_group_of_one_row_still_meet_the_bound():
    groups = np.where(np.arange(1500) == 0, 2, GROUPS)
    model = wrapped(DecisionTreeClassifier(random_state=0), bound=0.6)
    assert model.fit(X, Y, sensitive_features=groups).gap_ <= 0.6


def test_what_cannot_work_is_named():
    rows = np.arange(1500)
    for model, message in [
        (wrapped(LinearSVC()), "estimator must be a classifier with predict_proba"),
        (wrapped(group_estimator=LinearSVC()), "group_estimator must"),
        (wrapped(cv=[(rows, rows[:9])]), "not among their training rows"),
        (wrapped(cv=1), "cv must"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, Y, sensitive_features=GROUPS)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        wrapped(KNeighborsClassifier()).fit(X, Y, 1 + Y, sensitive_features=GROUPS)


def test_the_default_model_of_the_groups_is_thawed_and_unweighted():
    labels = np.array(["no", "yes"])[Y]
    inner = LogisticRegression(class_weight={"no": 1, "yes": 2})
    for estimator in (inner, make_pipeline(FrozenEstimator(clone(inner).fit(X, labels)))):
        fits = [
            wrapped(estimator, group_estimator=g).fit(X, labels, sensitive_features=GROUPS)
            for g in (None, LogisticRegression())
        ]
        assert_array_equal(*(fit.decision_function(X) for fit in fits))


@pytest.mark.parametrize("listed", [True, False])
def test_given_splits_lose_their_held_out_rows(listed):
    cv = PredefinedSplit(np.arange(1500) % 3)
    model = wrapped(Remembers(), bound=0.2, confidence=0.9, cv=list(cv.split()) if listed else cv)
    assert model.fit(X, Y, sensitive_features=GROUPS).certified_
    for k, fold in enumerate(model.estimators_):
        assert not np.isin(fold.rows_, X[k::3, 0]).any()
        assert not any(fold.repeats_)
