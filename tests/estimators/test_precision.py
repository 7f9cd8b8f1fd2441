"""``PrecisionThresholdClassifier``: its floor, and what it says when that cannot be had."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import precision_score, recall_score
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_compose import PrecisionThresholdClassifier, RiskAverseClassifier
from sklearn_compose.certificates.precision import Flagged
from tests.support.promises import classification_sample, precision_and_recall


def sample(n_rows, seed=0):
    return classification_sample(np.random.default_rng(seed), n_rows)


def wrapped(estimator=None, **settings):
    estimator = LogisticRegression() if estimator is None else estimator
    return PrecisionThresholdClassifier(estimator, **{"random_state": 0} | settings)


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 4])
def test_the_promise_breaks_as_often_as_stated(copies):
    """Copies of a row are a group, which must count once."""
    model, broken = wrapped(RidgeClassifier(), min_precision=0.8, confidence=0.8, cv=2), 0
    groups = np.arange(600).repeat(copies)
    for seed in range(500):
        X, y = sample(600, seed)
        with warnings.catch_warnings(action="ignore"):
            model.fit(X[groups], y[groups], groups=groups)
        broken += model.certified_ and precision_and_recall(model)[0] < 0.8
    assert 40 < broken <= stats.binom.ppf(0.99, 500, 0.2)


def test_the_test_stops_at_its_first_failure():
    rows, hits = np.array([40, 60, 80, 400]), np.array([40, 58, 70, 390])
    passes = [
        stats.binomtest(k, n, 0.85, "greater").pvalue <= 0.05
        for k, n in zip(hits, rows, strict=True)
    ]
    assert passes == [True, True, False, True]
    assert Flagged(np.array([4.0, 3, 2, 1]), rows, hits).last_to_pass(0.85, 0.95) == 3


@pytest.mark.parametrize(
    "estimator",
    [
        RiskAverseClassifier(),
        KNeighborsClassifier(15),
        make_pipeline(
            StandardScaler(), DecisionTreeClassifier(min_samples_leaf=40, random_state=0)
        ),
        FrozenEstimator(GaussianNB().fit(*sample(500, 2))),
    ],
)
def test_any_classifier_meets_the_floor_on_new_rows(estimator):
    (X, y), (X_new, y_new) = sample(6000), sample(20_000, 1)
    model = wrapped(estimator, min_precision=0.8, confidence=0.99).fit(X, y)
    flagged = model.predict(X_new)
    assert model.certified_ and precision_score(y_new, flagged) >= 0.8
    assert recall_score(y_new, flagged) > 0.45
    np.testing.assert_array_equal(model.predict(X_new.astype(np.float32)), flagged)


def test_probabilities_that_round_to_one_are_ordered():
    X, y = sample(6000)
    X = np.repeat(X[:, :1], 200, axis=1)
    assert precision_score(y, GaussianNB().fit(X, y).predict_proba(X)[:, 1] == 1) < 0.85
    model = wrapped(GaussianNB()).fit(X, y)
    assert model.certified_ and precision_score(y, model.predict(X)) > 0.89


def test_the_first_class_can_be_the_positive_one():
    X, y = sample(3000)
    first = wrapped(pos_label="a").fit(X, np.where(y, "a", "b"))
    np.testing.assert_array_equal(first.predict(X) == "a", wrapped().fit(X, y).predict(X))


def test_held_out_rows_reach_no_model():
    seen = []

    class Watched(LogisticRegression):
        def fit(self, X, y):
            seen.extend(X.index)
            return super().fit(X, y)

    X, y = sample(3000)
    model = wrapped(Watched(), min_precision=0.7).fit(
        pd.DataFrame(X), y, groups=np.arange(3000) // 3
    )
    assert model.n_calibration_ == 600
    assert np.bincount(np.bincount(np.unique(seen) // 3, minlength=1000)).tolist() == [
        600,
        0,
        0,
        400,
    ]


def test_without_confidence_the_floor_is_met_out_of_fold():
    with warnings.catch_warnings(action="error"):
        model = wrapped(confidence=None).fit(*sample(20_000))
    assert (model.certified_, model.n_calibration_) == (False, 0)
    assert precision_and_recall(model)[0] == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize(
    ("n_rows", "reason"), [(120, "at least 29 held-out positives"), (400, "no threshold passed")]
)
def test_a_failure_names_the_precision_that_could_be_certified(n_rows, reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        model = wrapped().fit(*sample(n_rows))
    (bound,) = re.findall(r"about ([.\d]+) could", str(caught[0].message))
    assert not model.certified_ and 0.5 < float(bound) < 0.9
    assert precision_and_recall(model)[0] > 0.75


@pytest.mark.parametrize("confidence", [None, 0.95])
@pytest.mark.parametrize("seed", range(4))
def test_a_floor_that_no_threshold_reaches_is_reported(confidence, seed):
    X, y = sample(2000, seed)
    with pytest.warns(UserWarning) as caught:
        model = wrapped(confidence=confidence).fit(X[:, 1:], y)
    assert not model.certified_ and "No threshold reaches" in str(caught[-1].message)


def test_a_search_routes_weights_and_groups():
    X, y = sample(4000)
    with sklearn.config_context(enable_metadata_routing=True):
        inner = LogisticRegression().set_fit_request(sample_weight=True)
        model = wrapped(inner, min_precision=0.7, cv=GroupKFold(2))
        model.set_score_request(sample_weight=False)
        search = GridSearchCV(model, {"estimator__C": [0.1, 1]}, cv=GroupKFold(2))
        search.fit(X, y, sample_weight=np.arange(4000) >= 400, groups=np.arange(4000) // 2)
    assert search.best_estimator_.n_calibration_ == 1080


@pytest.mark.parametrize(
    "settings",
    [
        {"min_precision": 1},
        {"confidence": 0},
        {"calibration_size": 1000},
        {"pos_label": 7},
        {"cv": 1},
        {"estimator": StandardScaler()},
    ],
)
def test_a_bad_argument_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        wrapped(**settings).fit(*sample(1000))


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_a_tree_is_given_no_threshold_above_all_of_its_leaves(confidence):
    model = wrapped(DecisionTreeClassifier(max_depth=2, random_state=0), confidence=confidence)
    for seed in range(30):
        X, y = sample(1500, seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert model.fit(X, y).predict(X).any()
        assert not [warning for warning in caught if "about 0.0 " in str(warning.message)]
