"""Caps on several classes' error rates."""

import ast
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

from sklearn_compose import NeymanPearsonMulticlassClassifier as Capped
from sklearn_compose import NeymanPearsonThresholdClassifier, RiskAverseClassifier
from sklearn_compose.metrics import neyman_pearson_score
from tests.support.class_caps import (
    best_mixture,
    best_randomised_rule,
    class_errors,
    drawn_from,
    gaussian_classes,
    given,
    population_errors,
)

X, Y, P = gaussian_classes(3000, 4, 2.0, 0)
X_NEW, Y_NEW, _ = gaussian_classes(10_000, 4, 2.0, 1)
CAPS = {0: 0.1, 1: 0.16}
NAMES = np.array(["severe", "moderate", "mild", "none"])


def within(caps, y, predictions):
    return np.all(class_errors(y, predictions)[list(caps)] <= list(caps.values()))


@pytest.mark.parametrize("caps", [{0: 0.1}, CAPS, dict.fromkeys(range(4), 0.23)])
def test_certified_caps_hold_on_the_population_and_uncertified_ones_do_not(caps):
    broken = {0.8: 0, None: 0}
    for seed in range(25):
        _, y, chances = gaussian_classes(3000, 4, 2.0, seed)
        for confidence in broken:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "No model passed")
                model = Capped(given(4), caps, confidence=confidence, random_state=seed)
                model.fit(chances, y)
            errors = population_errors(model.offsets_, 2.0)[list(caps)]
            claims = model.certified_ or confidence is None
            broken[confidence] += claims and np.any(errors > list(caps.values()))
    assert broken[0.8] <= stats.binom.ppf(0.99, 25, 0.2)
    assert len(caps) == 4 or broken[None] > 8  # four such caps seldom bind


def test_one_cap_is_the_exact_order_statistic():
    model = Capped(given(4), {2: 0.05}).fit(P, Y)
    size = np.sum(Y == 2)
    allowed = np.sum(stats.binom.cdf(np.arange(size), size, 0.05) <= 0.05) - 1
    assert model.n_calibration_ == size
    assert np.sum(model.predict(P)[Y == 2] != 2) == allowed


@pytest.mark.parametrize("frozen", [False, True])
def test_two_classes_get_the_binary_wrapper_s_predictions(frozen):
    y, inner = np.minimum(Y, 1), LogisticRegression()
    inner = FrozenEstimator(inner.fit(X_NEW, np.minimum(Y_NEW, 1))) if frozen else inner
    binary = NeymanPearsonThresholdClassifier(inner, random_state=0).fit(X, y)
    model = Capped(inner, {0: 0.05}, random_state=0).fit(X, y)
    assert_array_equal(model.predict(X_NEW), binary.predict(X_NEW))


@pytest.mark.parametrize("bias", [[1, 1, 1, 1], [5, 1, 0.1, 2]])
def test_accuracy_is_near_the_linear_programme_s(bias):
    _, y, chances = gaussian_classes(8000, 4, 2.0, 2)
    chances = chances * bias / (chances @ bias)[:, None]
    model = Capped(given(4), CAPS, confidence=None).fit(chances, y)
    assert within(CAPS, y, model.predict(chances))
    assert model.score(chances, y) > best_mixture(chances, y, CAPS, n_rounds=12) - 0.005


def test_with_true_probabilities_no_randomised_rule_is_better():
    chances, y = drawn_from(P[:600], 30)
    predictions = Capped(given(4), CAPS, confidence=None).fit(chances, y).predict(P[:600])
    accuracy = P[np.arange(600), predictions].mean()
    assert_allclose(accuracy, best_randomised_rule(P[:600], CAPS), atol=0.003)


def test_slack_caps_leave_the_rule_of_least_cost():
    model = Capped(given(4), {0: 0.9}, confidence=None, class_weight={2: 4}).fit(P, Y)
    assert_array_equal(model.predict(P), (P * [1, 1, 4, 1]).argmax(axis=1))


@pytest.mark.parametrize(
    "inner",
    [
        DecisionTreeClassifier(min_samples_leaf=30, random_state=0),
        ExtraTreesClassifier(15, random_state=0),
        KNeighborsClassifier(9),
        RiskAverseClassifier(),
    ],
)
@pytest.mark.parametrize("confidence", [0.99, None])
def test_tied_and_overfitted_probabilities(inner, confidence):
    caps = {0: 0.18, 1: 0.25}
    model = Capped(inner, caps, confidence=confidence, random_state=0).fit(X, Y)
    predictions, room = model.predict(X_NEW), 0 if confidence else 0.03
    assert model.certified_ == bool(confidence)
    assert within({k: cap + room for k, cap in caps.items()}, Y_NEW, predictions)
    assert confidence or within(caps, Y, model.predict(X))
    assert_array_equal(model.predict_proba(X_NEW).argmax(axis=1), predictions)


def test_rows_on_the_boundary_keep_their_class_in_any_batch_and_precision():
    coarse = np.round(X) * 1.1
    model = Capped(LogisticRegression(), CAPS, confidence=None, random_state=0).fit(coarse, Y)
    predictions = model.predict(coarse)
    leads = np.diff(np.sort(model.decision_function(coarse))[:, -2:]).ravel()
    assert_array_equal(model.predict(coarse.astype(np.float32)), predictions)
    for row in np.argsort(leads)[:10]:
        assert model.predict(coarse[[row]]) == predictions[row]


def test_probabilities_of_zero_and_one_meet_the_cap_and_warn():
    with pytest.warns(UserWarning, match="almost no row of the classes without a cap"):
        model = Capped(DecisionTreeClassifier(), {0: 0.05}, random_state=0).fit(X, Y)
    assert model.certified_
    assert np.all(model.predict(X_NEW) == 0)


def test_too_few_rows_are_counted_for_each_class():
    model = Capped(GaussianNB(), {"severe": 0.05, "moderate": 0.2}, random_state=0)
    with pytest.warns(UserWarning, match="14 of class 'moderate', 59 of class 'severe'; but y has"):
        model.fit(X[:200], NAMES[Y[:200]])
    assert (model.certified_, model.n_calibration_) == (False, 0)
    assert np.mean(model.predict(X[:200])[Y[:200] == 0] != "severe") <= 0.05


def test_caps_with_no_room_for_a_certificate_are_met_without_one():
    cap = class_errors(Y, P.argmax(axis=1)).mean() + 0.005
    caps = dict.fromkeys(range(4), cap)
    with pytest.warns(UserWarning, match="No model passed"):
        model = Capped(given(4), caps, random_state=0).fit(P, Y)
    assert not model.certified_
    assert within(caps, Y, model.predict(P))


@pytest.mark.parametrize("inner", [GaussianNB(), ExtraTreesClassifier(10, random_state=0)])
@pytest.mark.parametrize("confidence", [0.9, None])
def test_a_conflict_names_its_classes_and_caps_that_can_be_met(inner, confidence):
    caps = {"severe": 0.02, "mild": 0.02, "none": 0.9}
    model = Capped(inner, caps, confidence=confidence, random_state=0)
    with pytest.raises(ValueError, match="classes 'mild', 'severe' conflict") as error:
        model.fit(X, NAMES[Y])
    possible = ast.literal_eval(str(error.value).partition("room: ")[2][:-1])
    assert possible["none"] == 0.9
    assert possible["mild"] < 0.2
    model.set_params(max_errors=possible, confidence=None).fit(X, NAMES[Y])


def test_constant_probabilities_allow_only_one_cap():
    with pytest.raises(ValueError, match="cap only one"):
        Capped(DummyClassifier(), CAPS, confidence=None).fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_errors": {"0": 0.1}}, "label '0', but the classes are"),
        ({"max_errors": {1: 1.0}}, r"max_errors\[1\] must be .* \(0, 1\)"),
        ({"max_errors": {1: 0}}, r"max_errors\[1\]"),
        ({"max_errors": {}}, "at least one label"),
        ({"max_errors": 0.05}, "must map"),
        ({"estimator": RidgeClassifier()}, "predict_proba"),
        ({"calibration_size": 2000}, "asks for 2000 rows"),
        ({"class_weight": dict.fromkeys(range(4), 0)}, "zero for every class"),
        ({"cv": 1}, "cv must be"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Capped(GaussianNB(), CAPS).set_params(**settings).fit(X, Y)


def test_classes_of_a_single_row_are_fitted():
    y = np.r_[4, 5, 6, Y[3:]]
    model = Capped(LogisticRegression(), CAPS, random_state=0).fit(X, y)
    assert model.certified_
    assert len(model.classes_) == 7


class Witness(GaussianNB):
    """Its last column numbers the rows, and it records those that it is given."""

    scored = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None):
        self.rows_, self.weights_ = X[:, -1].astype(int), sample_weight
        return super().fit(X[:, :-1], y, sample_weight)

    def predict_log_proba(self, X):
        self.scored.append((self, X[:, -1].astype(int)))
        return super().predict_log_proba(X[:, :-1])


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
@pytest.mark.parametrize("routing", [False, True])
def test_whole_groups_are_held_out_and_the_model_that_predicts_is_tested(routing, cv):
    rows, weights = np.arange(len(Y)), np.arange(len(Y)) % 7
    groups, Witness.scored = np.argsort(np.argsort(Y, kind="stable")) // 3, []
    with sklearn.config_context(enable_metadata_routing=routing):
        inner = Witness().set_fit_request(sample_weight=True) if routing else Witness()
        model = Capped(inner, {0: 0.15, 1: 0.2}, cv=cv, random_state=0)
        model.fit(np.column_stack([X, rows]), Y, groups=groups, sample_weight=weights)
    last, tested = Witness.scored[-1]
    assert last is model.estimator_
    assert model.n_calibration_ == len(tested) == len(set(groups[tested]))
    assert weights[tested].all()
    for fitted, _ in Witness.scored:
        assert not set(groups[fitted.rows_]) & set(groups[tested])
        assert_array_equal(fitted.weights_, weights[fitted.rows_])
    for fitted, test in Witness.scored[:3]:
        assert not set(groups[fitted.rows_]) & set(groups[test])


def test_few_groups_are_not_certified():
    with pytest.warns(UserWarning, match="groups like these 20 are needed"):
        model = Capped(GaussianNB(), CAPS).fit(X, Y, groups=np.arange(len(Y)) % 20)
    assert not model.certified_


def test_a_frozen_model_needs_only_the_capped_classes_and_gets_its_own_columns():
    frame = pd.DataFrame(X, columns=list("abcd"))
    inner = FrozenEstimator(GaussianNB().fit(pd.DataFrame(X_NEW, columns=list("abcd")), Y_NEW))
    model = Capped(inner, CAPS, random_state=0).fit(frame[Y < 2], Y[Y < 2])
    other = clone(model).fit(frame.loc[Y < 2, list("dabc")], Y[Y < 2])
    assert model.certified_
    assert_array_equal(model.predict(frame[list("cdab")]), other.predict(frame))
    with pytest.raises(ValueError, match="label 1, but no row"):
        model.fit(frame[Y == 0], Y[Y == 0])


def test_jobs_do_not_change_the_fit():
    model = Capped(GaussianNB(), CAPS, random_state=0)
    with joblib.parallel_config("threading"):
        other = clone(model).set_params(n_jobs=2).fit(X, Y)
    assert_array_equal(model.fit(X, Y).offsets_, other.offsets_)


def test_the_score_is_the_accuracy_less_the_excess_errors():
    y, predictions, weights = list("aabbc"), list("abbdc"), [3, 1, 1, 1, 2]
    caps = {"a": 0.2, "b": 0.6}
    score = neyman_pearson_score(y, predictions, max_errors=caps, sample_weight=weights)
    assert_allclose(score, 6 / 8 - (0.25 - 0.2) / 0.2)
    with pytest.raises(ValueError, match="not scores"):
        neyman_pearson_score(Y, P[:, 0], max_errors=CAPS)
    with pytest.raises(ValueError, match="takes the place"):
        neyman_pearson_score(Y, Y, max_errors=CAPS, max_fpr=0.1)


def test_a_search_by_the_score_prefers_the_caps():
    search = GridSearchCV(
        Capped(GaussianNB(), CAPS, confidence=None, random_state=0),
        {"max_errors": [{0: 0.9}, CAPS]},
        scoring=make_scorer(neyman_pearson_score, max_errors=CAPS),
        cv=2,
    )
    assert search.fit(X, Y).best_params_ == {"max_errors": CAPS}
