"""Which rows are held out and tested, when some depend on each other."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import NeymanPearsonThresholdClassifier
from sklearn_compose.certificates.held_out import UNTESTED, Candidates
from sklearn_compose.inputs.metadata import given_groups
from tests.support.reference import make_classification

X, Y, _ = make_classification(1200, 3)
PATIENTS = np.arange(1200) // 4


class FirstColumn(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, **keywords):
        self.classes_, self.seen_, self.keywords_ = np.unique(y), X, keywords
        return self

    def decision_function(self, X):
        return X[:, 0]


def capped(estimator, **settings):
    return NeymanPearsonThresholdClassifier(estimator, max_fpr=0.1, random_state=0, **settings)


def test_every_row_of_a_stratum_has_one_chance_and_no_cluster_gives_two():
    strata, clusters = np.array([0, 0, 0, 0, 1, 0, 1, 1, 0]), np.array([0, 0, 0, 0, 0, 1, 1, 1, 2])
    copies = 20_000
    clusters = (clusters + 3 * np.arange(copies)[:, None]).ravel()
    rows = Candidates.among(np.tile(strata, copies), clusters, np.random.default_rng(0)).rows
    assert np.bincount(clusters[rows]).max() == 1
    # The first cluster's chances, 4 / 4 + 1 / 2, are scaled to sum to 1.
    assert_allclose(np.bincount(rows % 9) / copies, np.where(strata, 1 / 3, 1 / 6), atol=0.012)


def test_the_draw_ignores_numbering_and_untested_rows():
    rng = np.random.default_rng(0)
    strata, clusters = rng.integers(3, size=500), rng.integers(150, size=500)

    def draw(strata, clusters):
        pool = Candidates.among(strata, clusters, rng := np.random.default_rng(1))
        return np.array(pool.hold_out(pool.counts // 2, rng))

    withheld, tested = expected = draw(strata, clusters)
    assert 10 < tested.sum() == len(set(clusters[withheld]))
    assert not set(clusters[withheld]) & set(clusters[~withheld])
    assert_array_equal(draw(2 - strata, rng.permutation(150)[clusters]), expected)
    padded = draw(np.r_[[UNTESTED] * 200, strata], np.r_[np.arange(200)[::-1], clusters])
    assert_array_equal(padded[:, 200:], expected)


def test_the_cap_is_on_all_rows_when_large_groups_score_higher():
    """A fifth of the groups have 8 rows and the rest 1, so the large ones have 2/3 of the rows."""
    model, rates = capped(FrozenEstimator(FirstColumn().fit(X, Y)), confidence=0.8), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        large = rng.random(200) < 0.2
        groups = np.repeat(np.arange(200), np.where(large, 8, 1))
        scores = (rng.normal(size=200) + 2 * large)[groups, None]
        model.set_params(random_state=seed).fit(scores, 0 * groups, groups=groups)
        assert model.certified_
        rates.append(stats.norm.sf(model.threshold_, [0, 2]) @ [1 / 3, 2 / 3])
    assert np.sum(np.array(rates) > 0.1) <= stats.binom.isf(0.01, 100, 0.2)
    assert np.median(rates) > 0.04


def test_training_sees_no_row_of_a_held_out_group():
    model = capped(FirstColumn()).fit(np.c_[X[:, 0], PATIENTS], Y, groups=PATIENTS)
    seen = np.bincount(model.estimator_.seen_[:, 1].astype(int), minlength=300)
    assert set(seen) == {0, 4}
    assert np.sum(seen == 0) == model.n_calibration_
    assert_array_equal(model.estimator_.keywords_["groups"], model.estimator_.seen_[:, 1])


@pytest.mark.parametrize(
    ("routing", "keyword"),
    [(False, "groups"), (False, "search__groups"), (True, "groups"), (True, "patient")],
)
def test_groups_count_under_any_keyword(routing, keyword):
    expected = capped(GaussianNB()).fit(X, Y, groups=PATIENTS)
    with sklearn.config_context(enable_metadata_routing=routing):
        cv = GroupKFold(2).set_split_request(groups=keyword) if routing else GroupKFold(2)
        search = GridSearchCV(GaussianNB(), {"priors": [None]}, cv=cv)
        model = capped(Pipeline([("search", search)]))
        model.fit(X, Y, **{keyword: [f"p{-patient}" for patient in PATIENTS]})
    assert_allclose(model.decision_function(X), expected.decision_function(X))
    assert model.n_calibration_ < capped(GaussianNB()).fit(X, Y).n_calibration_


def test_two_kinds_of_groups_are_joined():
    params = {"groups": [0, 0, 1, 1, 2], "step__groups": list("abbcd")}
    assert given_groups(None, params, 5).tolist() == [0, 0, 0, 0, 1]


def test_groups_that_cannot_be_used_are_reported():
    with pytest.warns(UserWarning, match=r"About 34 groups like these 12 are needed"):
        model = capped(GaussianNB()).fit(X[:240], np.arange(240) % 2, groups=np.arange(240) // 20)
    assert not model.certified_
    with pytest.warns(UserWarning, match="groups is ignored"):
        capped(GaussianNB(), confidence=None).fit(X, Y, groups=PATIENTS)
    with pytest.raises(ValueError, match="X has 1200 rows, but groups has 5"):
        capped(GaussianNB()).fit(X, Y, groups=PATIENTS[:5])


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize("keyword", ["sample_weight", "last__sample_weight"])
def test_rows_of_zero_weight_change_nothing(keyword, confidence):
    inner = LogisticRegression()
    if "__" in keyword:
        inner = Pipeline([("scale", StandardScaler()), ("last", inner)])
    model, weights = capped(inner, confidence=confidence), np.repeat([0.0, 1.0], [300, 1200])
    expected = clone(model).fit(X, Y).decision_function(X)
    model.fit(np.r_[1e3 * X[:300], X], np.r_[1 - Y[:300], Y], **{keyword: weights})
    assert_allclose(model.decision_function(X), expected)
