from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_compose import NeymanPearsonClassifier, NeymanPearsonThresholdClassifier
from sklearn_compose.metrics import neyman_pearson_score
from sklearn_compose.training import level_moving
from tests.support.reference import make_classification
from tests.support.tables import classification_table

MAKERS = {
    "linear": lambda **arguments: NeymanPearsonClassifier(random_state=0, **arguments),
    "wrapper": lambda **arguments: NeymanPearsonThresholdClassifier(
        GaussianNB(), random_state=0, **arguments
    ),
}
both = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@both
@pytest.mark.parametrize("labels", [(0, 2), (-1, 1), (False, True), ("ham", "spam")])
@pytest.mark.parametrize("index", [0, 1])
def test_the_cap_is_on_the_right_class(make, labels, index):
    X, codes, _ = make_classification(600)
    y, positive = np.array(labels)[codes], labels[index]
    predicted = make(confidence=None, pos_label=positive).fit(X, y).predict(X)
    assert set(predicted) == set(labels)
    negatives = np.sum(y != positive)
    assert np.sum(predicted[y != positive] == positive) == int(0.05 * negatives)
    assert np.mean(predicted[y == positive] == positive) > 0.3


@both
@pytest.mark.parametrize("pos_label", [0, 1])
@pytest.mark.parametrize("confidence", [None, 0.95])
@pytest.mark.filterwarnings("ignore::RuntimeWarning:sklearn.naive_bayes", "ignore:The classifier")
def test_the_cap_holds_under_ties(make, confidence, pos_label):
    y = np.arange(600) % 2
    X = np.random.default_rng(0).integers(2, size=(600, 1)) * 1e-3 + 0.1
    model = make(confidence=confidence, pos_label=pos_label).fit(X, y)
    assert not np.any(model.predict(X) == pos_label)


@pytest.mark.parametrize("surrogate", ["auto", "logistic", "sigmoid"])
def test_constant_features_predict_no_positive(surrogate):
    X, y = np.ones((600, 2)), np.arange(600) % 2
    with pytest.warns(UserWarning, match="100.0% of the negatives tie"):
        assert not NeymanPearsonClassifier(surrogate=surrogate).fit(X, y).predict(X).any()


@both
@pytest.mark.parametrize(("negatives", "size"), [(58, "auto"), (300, 58)])
def test_too_few_negatives_fall_back_with_a_warning(make, negatives, size):
    y = np.repeat([0, 1], [negatives, 50])
    X = np.random.default_rng(0).standard_normal((len(y), 2)) + y[:, None]
    with pytest.warns(UserWarning, match="needs 59 held-out negatives"):
        model = make(calibration_size=size).fit(X, y)
    assert (model.certified_, model.n_calibration_) == (False, 0)
    assert 0 < model.predict(X)[y == 0].mean() <= 0.05


@pytest.mark.parametrize("n_rows", [1500, 70_000])
@pytest.mark.filterwarnings("ignore:The classifier")
def test_calibration_rows_play_no_part_in_training(n_rows):
    X, y, _ = make_classification(n_rows, 12)
    seen = []

    class Spy(NeymanPearsonClassifier):
        def _hold_out(self, *arguments):
            seen.append(super()._hold_out(*arguments))
            return seen[-1]

    before = Spy(random_state=0).fit(X, y)
    X[seen[0].withheld] = 5 * X[seen[0].withheld] ** 3
    after = Spy(random_state=0).fit(X, y)
    assert_array_equal(after.coef_, before.coef_)
    assert after.intercept_ < before.intercept_


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_convex_fit_matches_cvxpy(l1_ratio):
    X, y, _ = make_classification(500, 8)
    model = NeymanPearsonClassifier(
        confidence=None, surrogate="logistic", alpha=0.05, l1_ratio=l1_ratio
    ).fit(X, y)
    w, b = cp.Variable(8), cp.Variable()
    penalty = 0.05 * (cp.norm1(w) if l1_ratio else cp.sum_squares(w) / 2)
    cap = cp.mean(cp.logistic(X[y == 0] @ w + b)) <= model.level_
    best = cp.Problem(
        cp.Minimize(cp.mean(cp.logistic(-X[y == 1] @ w - b)) + penalty), [cap]
    ).solve()
    assert model.objective_ == pytest.approx(best, rel=1e-6)
    assert model.multiplier_ == pytest.approx(cap.dual_value, rel=1e-3)
    assert_allclose(model.coef_[0], w.value, atol=1e-4)
    assert model.intercept_[0] == pytest.approx(b.value, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most"),
    [("mlc_churn", 0.55), ("spam7", 0.35), ("credit_data", 1), ("attrition", 1)],
)
def test_held_out_misses_on_real_tables(name, most):
    X, y, _ = classification_table(name)
    plain = make_pipeline(StandardScaler(), LogisticRegression())
    misses = []
    for seed in range(5):
        train, test, y_train, y_test = train_test_split(X, y, random_state=seed, stratify=y)
        for model in (NeymanPearsonClassifier(confidence=None, random_state=seed), plain):
            scores = model.fit(train, y_train).decision_function(test)
            misses.append(np.mean(scores[y_test == 1] <= np.quantile(scores[y_test == 0], 0.95)))
    assert np.mean(misses[::2]) <= min(most, np.mean(misses[1::2]) + 0.01)


@pytest.mark.filterwarnings("ignore:The classifier")
def test_a_frozen_classifier_calibrates_on_every_negative():
    X, y, _ = make_classification(1000)
    tree = DecisionTreeClassifier(max_depth=6, min_samples_leaf=10).fit(X[:500], y[:500])
    negatives = X[500:][y[500:] == 0][:100]
    model = NeymanPearsonThresholdClassifier(FrozenEstimator(tree)).fit(negatives, np.zeros(100))
    assert model.n_calibration_ == 100
    assert model.threshold_ == pytest.approx(np.sort(tree.predict_proba(negatives)[:, 1])[98])


def test_the_wrapper_passes_on_what_its_classifier_takes():
    y = np.arange(300) % 2
    texts = [f"{'win cash' if label else 'see you'} word{row % 7}" for row, label in enumerate(y)]
    words = make_pipeline(CountVectorizer(), LogisticRegression())
    for given in (texts, pd.Series(texts, index=np.arange(300)[::-1])):
        assert NeymanPearsonThresholdClassifier(words).fit(given, y).predict(given)[y == 1].all()


def test_bad_arguments_are_named():
    X, y, _ = make_classification()
    with pytest.raises(ValueError, match="decision_function or predict_proba"):
        NeymanPearsonThresholdClassifier(LinearRegression()).fit(X, y)
    with pytest.raises(ValueError, match="calibration_size asks for 900"):
        NeymanPearsonClassifier(calibration_size=900).fit(X, y)
    with pytest.raises(TypeError, match="sample_weight"):
        NeymanPearsonClassifier().fit(X, y, sample_weight=y)


def test_a_search_by_the_score_respects_the_cap():
    search = GridSearchCV(
        NeymanPearsonClassifier(confidence=None, surrogate="logistic"),
        {"max_fpr": [0.01, 0.09, 0.3]},
        scoring=make_scorer(neyman_pearson_score, max_fpr=0.1),
    )
    assert search.fit(*make_classification(2000)[:2]).best_params_ == {"max_fpr": 0.09}


def test_the_score_with_weights_and_labels():
    true, predicted = ["a", "a", "b", "b"], ["a", "b", "a", "b"]
    score = neyman_pearson_score(
        true, predicted, max_fpr=0.1, pos_label="a", sample_weight=[3, 1, 1, 4]
    )
    assert score == pytest.approx(0.75 - (0.2 - 0.1) / 0.1)


def test_nullable_labels_come_back_as_they_were():
    X, y, _ = make_classification()
    labels = pd.Series(y == 1, dtype="boolean")
    assert NeymanPearsonClassifier().fit(X, labels).predict(X).dtype == bool
    with pytest.raises(ValueError, match="missing values"):
        NeymanPearsonClassifier().fit(X, labels.astype("string").where(X[:, 0] < 2))


def test_the_certified_threshold_keeps_most_of_the_gain_on_churn():
    X, y, _ = classification_table("mlc_churn")
    misses = []
    for seed in range(12):
        train, test, y_train, y_test = train_test_split(
            X, y, test_size=0.3, random_state=seed, stratify=y
        )
        predicted = NeymanPearsonClassifier(random_state=seed).fit(train, y_train).predict(test)
        misses.append(1 - predicted[y_test == 1].mean())
    assert np.mean(misses) <= 0.55


@pytest.mark.filterwarnings("ignore:The classifier")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_cap_holds_on_a_few_distinct_rows_in_any_batch_and_dtype(wrapped, dtype):
    """The population is five rows, and one that ties with the threshold would break the cap."""
    rng, chances = np.random.default_rng(0), np.array([0.4, 0.3, 0.19, 0.1, 0.01])
    model = (
        NeymanPearsonThresholdClassifier(LogisticRegression(), random_state=0)
        if wrapped
        else NeymanPearsonClassifier(random_state=0)
    )
    y, caught = np.repeat([0, 1], [1000, 100]), 0
    for _ in range(20):
        rows = (rng.normal(size=(5, 30)) + 3).astype(dtype)
        drawn = np.r_[rng.choice(5, 1000, p=chances), rng.choice(5, 100, p=chances[::-1])]
        model.fit(rows[drawn], y)
        for given in (np.float32(rows), np.float64(rows)):
            alone = np.concatenate([model.predict(row[None]) for row in given])
            assert chances @ (alone | model.predict(given)) <= 0.05
        caught += model.predict(rows)[-1]
    assert caught >= 15


@pytest.mark.filterwarnings("ignore:The classifier")
def test_a_warm_start_that_saw_the_calibration_rows_is_not_used():
    rng, y, rates = np.random.default_rng(0), np.repeat([0, 1], [130, 40]), []
    for seed in range(10):
        X = rng.standard_normal((170, 100)) + 0.1 * y[:, None]
        model = NeymanPearsonClassifier(confidence=None, alpha=0, warm_start=True, tol=1e-4)
        model.set_params(random_state=seed).fit(X, y).set_params(confidence=0.95).fit(X, y)
        rates.append(stats.norm.cdf(model.intercept_[0] / np.linalg.norm(model.coef_)))
    assert model.certified_
    assert np.sum(np.array(rates) > 0.05) <= stats.binom.ppf(0.999, 10, 0.05)


def test_callbacks_never_see_the_calibration_rows():
    pytest.importorskip("sklearn.callback")
    seen = []

    class Watcher:
        def setup(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context, *, X=None, y=None):
            seen.append((len(X), len(y)))

        teardown, on_fit_task_begin = setup, on_fit_task_end

    model = NeymanPearsonClassifier().set_callbacks(Watcher()).fit(*make_classification()[:2])
    assert model.n_calibration_ > 0
    assert set(seen) == {(400 - model.n_calibration_,) * 2}


def test_a_held_out_row_that_is_not_finite_is_named():
    X, y, _ = make_classification()
    X[y == 0, 2] = np.where(np.arange(np.sum(y == 0)) == 5, np.nan, X[y == 0, 2])
    for seed in range(6):
        with pytest.raises(ValueError, match="NaN in column 2"):
            NeymanPearsonClassifier(random_state=seed).fit(X, y)


@pytest.mark.parametrize("coarse", [DecisionTreeClassifier(), KNeighborsClassifier(1)])
def test_scores_too_coarse_to_catch_anything_draw_a_warning(coarse):
    X, y, _ = make_classification(1000)
    with pytest.warns(UserWarning, match="negatives tie at the highest score") as caught:
        NeymanPearsonThresholdClassifier(coarse, random_state=0).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("pos_label", [0, 1])
def test_log_odds_break_the_ties_of_rounded_probabilities(pos_label):
    X, y, _ = make_classification(3000, 1)
    X = np.repeat(X, 300, axis=1)  # naive Bayes counts the evidence 300 times
    model = NeymanPearsonThresholdClassifier(GaussianNB(), pos_label=pos_label, random_state=0)
    flagged = model.fit(X, y).predict(X) == pos_label
    assert np.mean(model.predict_proba(X)[y != pos_label, pos_label] == 1) > 0.1
    assert flagged[y != pos_label].mean() < 0.05 < 0.1 < flagged[y == pos_label].mean()


@pytest.mark.parametrize("routing", [False, True])
def test_fit_parameters_reach_the_classifier_with_their_own_rows(routing):
    X, y, _ = make_classification()

    class Spy(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            assert_array_equal(sample_weight, np.abs(X[:, 0]))
            return super().fit(X, y, sample_weight)

    with sklearn.config_context(enable_metadata_routing=routing):
        inner = Spy().set_fit_request(sample_weight=True) if routing else Spy()
        model = NeymanPearsonThresholdClassifier(inner).fit(X, y, sample_weight=np.abs(X[:, 0]))
    assert model.certified_
    assert_array_equal(model.predict_proba(X), model.estimator_.predict_proba(X))


@pytest.mark.parametrize("pos_label", [0, 1])
@pytest.mark.filterwarnings("ignore:The classifier")
def test_the_cap_holds_under_ties_in_a_column_far_from_zero(pos_label):
    y = np.arange(600) % 2
    X = np.random.default_rng(0).integers(2, size=(600, 1)) + 1e12
    model = NeymanPearsonClassifier(pos_label=pos_label, random_state=0).fit(X, y)
    assert model.certified_ and not np.any(model.predict(X) == pos_label)


def test_a_surrogate_that_gains_under_a_third_of_a_point_is_not_chosen():
    """Validation finds that the convex fit gains 0.002, which is three standard errors."""
    y = np.arange(20_000) % 2
    X = np.random.default_rng(1).standard_normal((20_000, 3))
    X[:, 0] *= 1 + 0.2 * y
    model = NeymanPearsonClassifier(confidence=None, random_state=0).fit(X + 0.8 * y[:, None], y)
    assert model.multiplier_ == 1  # that of plain logistic regression on balanced classes


def test_a_sigmoid_that_overfits_a_small_table_is_not_chosen():
    X, y, _ = classification_table("attrition")
    model = NeymanPearsonClassifier(confidence=None, random_state=0).fit(X, y)
    assert model.surrogate_ == "logistic"


def test_a_large_table_chooses_its_surrogate_on_one_fold_of_a_sample():
    X, y, _ = make_classification(100_000)
    with mock.patch.object(level_moving, "_validate", wraps=level_moving._validate) as validate:
        NeymanPearsonClassifier(confidence=None, random_state=0).fit(X, y)
    assert validate.call_count == 1
    _, training, testing = validate.call_args.args
    assert np.sum(training | testing) <= 20_000


@pytest.mark.parametrize("seed", [8, 15, 18])
def test_a_convex_fit_finds_the_level_at_which_its_threshold_is_zero(seed):
    """Without secant steps, the threshold oscillates, diverges and stalls, in this order."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(2, (60, 8))
    y = X[:, 0] + 0.3 * rng.standard_normal(60) > 0
    model = NeymanPearsonClassifier(max_fpr=0.2, confidence=None, surrogate="logistic", alpha=1e-8)
    negatives = model.fit(X, y).decision_function(X[~y])
    assert np.logaddexp(0, negatives).mean() == pytest.approx(model.level_, rel=1e-3)


def test_a_sigmoid_fit_stops_once_its_level_has_settled():
    X, y, _ = make_classification(20_000)
    solve = level_moving.solve_constrained
    with mock.patch.object(level_moving, "solve_constrained", wraps=solve) as solves:
        NeymanPearsonClassifier(confidence=None, surrogate="sigmoid", random_state=0).fit(X, y)
    assert solves.call_count <= level_moving._SLOW_MOVES


def test_the_convex_fit_of_raw_columns_takes_few_epochs():
    """A penalty parameter ten times as large takes 12."""
    X, y, _ = classification_table("credit_data")
    model = NeymanPearsonClassifier(confidence=None, surrogate="logistic", random_state=0)
    assert model.fit(X, y).n_iter_ <= 9


def test_the_wrapper_scores_only_a_sample_of_many_positives():
    X, y, _ = make_classification(40_000)
    scored = []

    class Spy(GaussianNB):
        def predict_proba(self, X):
            scored.append(len(X))
            return super().predict_proba(X)

    model = NeymanPearsonThresholdClassifier(Spy(), random_state=0).fit(X, y)
    assert sum(scored) - model.n_calibration_ < y.sum() / 4


def test_rows_that_nearly_tie_with_the_threshold_stay_negative_in_float32():
    """Five rows, each with many copies that differ by less than float32 can tell."""
    rng = np.random.default_rng(0)
    chances = np.array([0.4, 0.3, 0.19, 0.1, 0.01])
    y = np.repeat([0, 1], [1000, 100])
    for _ in range(10):
        drawn = np.r_[rng.choice(5, 1000, p=chances), rng.choice(5, 100, p=chances[::-1])]
        X = rng.normal(3, 1, (5, 30))[drawn] + rng.normal(0, 1e-9, (1100, 30))
        model = NeymanPearsonThresholdClassifier(LogisticRegression(), random_state=0).fit(X, y)
        assert model.predict(np.float32(X))[y == 0].mean() <= 0.05
