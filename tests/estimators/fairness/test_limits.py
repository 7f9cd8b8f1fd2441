"""What both fair classifiers promise."""

import numpy as np
import pytest
from fairlearn import metrics
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from sklearn_compose import FairClassifier, FairThresholdClassifier
from sklearn_compose.metrics import fairness_gap
from tests.support.rates import simulate
from tests.support.reference import make_classification

both = pytest.mark.parametrize(
    "model",
    [FairClassifier(random_state=0), FairThresholdClassifier(LogisticRegression(), random_state=0)],
    ids=["linear", "wrapper"],
)
X, Y, GROUPS = make_classification(4000, 4)


def fit(model, y=Y, groups=GROUPS, weights=None, **settings):
    return clone(model).set_params(**settings).fit(X, y, weights, sensitive_features=groups)


@both
@pytest.mark.parametrize("favourable", ["no", "yes"])
def test_a_ratio_is_of_the_favourable_class(model, favourable):
    y = np.where(Y & (X[:, 1] > -0.5), "yes", "no")
    fitted = fit(model, y, bound=None, min_ratio=0.9, pos_label=favourable)
    rates = [np.mean(fitted.predict(X)[g == GROUPS] == favourable) for g in (0, 1)]
    assert 0.9 <= fitted.ratio_ < 0.92  # little of the limit is wasted; measured: 0.901 at most
    assert min(rates) / max(rates) == pytest.approx(
        fitted.ratio_, abs=0.03 * hasattr(model, "cv") + 1e-12
    )


@both
def test_a_bound_and_a_ratio_hold_together(model):
    for bound, ratio in [(0.01, 0.8), (0.2, 0.97)]:
        fitted = fit(model, bound=bound, min_ratio=ratio)
        assert fitted.gap_ <= bound
        assert fitted.ratio_ >= ratio


@both
def test_equal_opportunity_follows_pos_label(model):
    fitted = fit(model, constraint="equal_opportunity", pos_label=0)
    gap = metrics.true_positive_rate_difference(
        1 - Y, 1 - fitted.predict(X), sensitive_features=GROUPS
    )
    assert gap <= 0.02 + 0.02 * hasattr(model, "cv")
    assert fitted.gaps_["equalized_odds"] > fitted.gap_


@both
def test_a_certificate_holds_on_new_rows(model):
    fitted = fit(model, bound=0.1, confidence=0.95)
    new, labels, groups = make_classification(100_000, 4, seed=1)
    assert (fitted.certified_, fitted.n_calibration_) == (True, pytest.approx(2000, abs=2))
    assert (
        0.03
        < fairness_gap(labels, fitted.predict(new), sensitive_features=groups)
        <= fitted.certified_gap_
        <= 0.1
    )
    plain = fit(model, bound=0.1)
    assert not plain.certified_
    assert fitted.score(new, labels) > plain.score(new, labels) - 0.03


@both
def test_a_fair_model_is_certified_at_its_own_gap(model):
    assert fit(model, groups=np.arange(4000) % 2, bound=0.5, confidence=0.95).certified_gap_ < 0.1


@both
def test_too_few_rows_name_the_group_and_the_number(model):
    groups = np.where(np.arange(4000) < 60, "rare", "common")
    with pytest.warns(UserWarning, match=r"needs 139 held-out rows in each group.*'rare' has 30 "):
        fitted = fit(model, groups=groups, bound=0.1, confidence=0.95)
    assert (fitted.certified_, fitted.n_calibration_, np.isnan(fitted.certified_gap_)) == (
        False,
        0,
        True,
    )
    assert fitted.gap_ <= 0.1


@both
def test_held_out_labels_reach_nothing(model, monkeypatch):
    drawn, draw = [], type(model)._hold_out
    monkeypatch.setattr(type(model), "_hold_out", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    first = fit(model, bound=0.1, confidence=0.9)
    second = fit(model, np.where(drawn[0][0], 1 - Y, Y), bound=0.1, confidence=0.9)
    assert_array_equal(first.decision_function(X), second.decision_function(X))


@pytest.mark.long
@pytest.mark.parametrize("shares", [[0.5, 0.5], [0.4, 0.25, 0.15, 0.12, 0.08]], ids=len)
def test_the_population_s_gap_is_seldom_over_and_not_far_under(shares):
    fits = [simulate(shares, 8000, seed, bound=0.15, confidence=0.8) for seed in range(8)]
    gaps = np.array([gap for gap, model in fits if model.certified_])
    assert len(gaps) == 8
    assert np.sum(gaps > 0.15) <= stats.binom.isf(0.02, 8, 0.2)
    assert np.median(gaps) > 0.09  # three fifths of the bound; measured: 0.12 and 0.11


@both
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bound": None}, "bound, unless min_ratio"),
        ({"min_ratio": 80}, "min_ratio must"),
        ({"confidence": 1}, "confidence must"),
        ({"confidence": 0.9, "bound": 0}, "No sample can certify bound=0"),
        ({"confidence": 0.9, "calibration_size": 4000}, "none to train on"),
        ({"confidence": 0.9, "weights": 1 + Y}, "unequal sample_weight"),
        ({"pos_label": 2}, "pos_label=2"),
        ({"constraint": "covariance", "min_ratio": 0.8}, "constraint"),
    ],
)
def test_bad_arguments_are_named(model, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(model, **settings)


@pytest.mark.parametrize(
    ("constraint", "name"),
    [
        ("demographic_parity",) * 2,
        ("equal_opportunity", "true_positive_rate"),
        ("equalized_odds",) * 2,
    ],
)
def test_the_metric_agrees_with_fairlearn(constraint, name):
    rng = np.random.default_rng(0)
    (y, predicted), groups = rng.integers(2, size=(2, 300)), rng.integers(2, size=(300, 2))
    shared, labels = (
        {"sensitive_features": groups, "sample_weight": rng.random(300)},
        np.array(["z", "a"]),
    )
    for kind in ("difference", "ratio"):
        ours = fairness_gap(
            labels[y],
            labels[predicted],
            constraint=constraint,
            ratio=kind == "ratio",
            pos_label="a",
            **shared,
        )
        assert ours == pytest.approx(getattr(metrics, f"{name}_{kind}")(y, predicted, **shared))


def test_the_metric_refuses_scores_and_undefined_rates():
    groups = ["a", "a", "b", "b"]
    assert (
        fairness_gap([1] * 4, [1] * 4, sensitive_features=groups, constraint="equal_opportunity")
        == 0
    )
    with pytest.raises(ValueError, match="not scores"):
        fairness_gap([0, 1, 0, 1], [0.1, 0.7, 0.2, 0.9], sensitive_features=groups)
    with pytest.raises(ValueError, match="Group 'b' has no rows of class 1"):
        fairness_gap(
            [0, 1, 0, 0], [0, 1, 0, 1], sensitive_features=groups, constraint="equal_opportunity"
        )


def test_a_certified_ratio_never_rests_on_favouring_nobody():
    for seed in range(5):
        X, y, groups = make_classification(1500, 3, seed)
        model = FairClassifier(bound=None, min_ratio=0.8, confidence=0.95, random_state=seed)
        assert model.fit(X, y * (X[:, 1] > -1), sensitive_features=groups).certified_
        assert 0.1 < model.predict(X).mean() < 0.99  # not a constant; measured: 0.39 to 0.84


@both
def test_a_ratio_that_cannot_be_certified_leaves_the_better_constant(model):
    """With so rare a class, to favour everyone would be right for 4% of the rows."""
    y = np.random.default_rng(0).random(4000) < 0.02 + 0.04 * GROUPS
    with pytest.warns(UserWarning, match="predicts only one class, False"):
        fitted = fit(model, y, bound=None, min_ratio=0.8, confidence=0.95)
    assert (fitted.certified_, fitted.predict(X).any()) == (True, False)


def test_a_certified_model_below_the_majority_says_so():
    y = np.random.default_rng(0).random(4000) < 0.05 + 0.1 * Y
    model = FairThresholdClassifier(LogisticRegression(class_weight="balanced"), random_state=0)
    with pytest.warns(UserWarning, match="below the majority's"):
        fit(model, y, bound=0.9, confidence=0.9)


@both
def test_a_refused_refit_leaves_no_certificate(model):
    model = fit(model, bound=0.3, confidence=0.8)
    assert model.certified_
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.where(X > 3, np.nan, X), Y, sensitive_features=GROUPS)
    assert not hasattr(model, "certified_")
