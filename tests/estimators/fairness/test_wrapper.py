import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    ExtraTreesClassifier,
    GradientBoostingClassifier,
    HistGradientBoostingClassifier,
    VotingClassifier,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    TimeSeriesSplit,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from sklearn_compose import FairClassifier, FairThresholdClassifier
from sklearn_compose.estimators.fairness.group_model import for_groups
from tests.support.rates import rate_gap
from tests.support.reference import make_classification

X, Y, GROUPS = make_classification(1500, 4)


def wrapped(estimator=None, **settings):
    estimator = LogisticRegression() if estimator is None else estimator
    return FairThresholdClassifier(estimator, random_state=0, **settings)


@pytest.mark.long
@pytest.mark.parametrize("n_groups", [2, 5])
@pytest.mark.parametrize(
    "constraint", ["demographic_parity", "equal_opportunity", "equalized_odds"]
)
def test_the_bound_carries_over_to_new_rows(constraint, n_groups):
    (X, y, groups), new = (make_classification(n, 4, n, n_groups) for n in (12_000, 100_000))
    model = wrapped(constraint=constraint, bound=0.04).fit(X, y, sensitive_features=groups)
    assert model.gap_ <= 0.04
    # The bound, and 0.035 for sampling: 2.5 standard errors of a difference between two rates near
    # a half, on the 2,400 rows that each of five groups has.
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


def test_the_gap_is_that_of_the_mean_on_rows_that_no_fold_saw():
    class RememberingTree(DecisionTreeClassifier):
        def fit(self, X, y):
            self.rows_ = X[:, 0]
            return super().fit(X, y)

    model = wrapped(RememberingTree(min_samples_leaf=5, random_state=0), bound=0.05)
    model.fit(X, Y, sensitive_features=GROUPS)
    folds = [*model.estimators_, *np.ravel(model.group_estimators_)]
    new = ~np.isin(X[:, 0], np.concatenate([fold.rows_ for fold in folds]))
    assert new.sum() == 500
    gap = rate_gap("demographic_parity", model.predict(X[new]), Y[new], GROUPS[new])
    assert 0 < gap == pytest.approx(model.gap_)


def draw(n_rows, seed):
    rng = np.random.default_rng(seed)
    groups = rng.integers(2, size=n_rows)
    X = rng.standard_normal((n_rows, 2)) + np.outer(groups, [1.5, 0])
    return X, X.sum(axis=1) + rng.standard_normal(n_rows) > 0.75, groups


@pytest.mark.parametrize(
    ("settings", "n_rows", "seed"),
    [({"min_samples_leaf": 2}, 900, 28), ({"max_depth": 2}, 20_000, 31)],
    ids=["other decisions at like rates", "like decisions at other rates"],
)
def test_folds_that_differ_from_their_mean_in_one_way_are_not_trusted(settings, n_rows, seed):
    """With the out-of-fold rows, the gaps on new rows are 0.039 and 0.055."""
    X, y, groups = draw(n_rows, seed)
    model = wrapped(DecisionTreeClassifier(**settings, random_state=0))
    model.fit(X, y, sensitive_features=groups)
    X, y, groups = draw(30_000, 99)
    assert rate_gap("demographic_parity", model.predict(X), y, groups) < 0.03


@pytest.mark.long
def test_enough_rows_are_kept_from_the_folds_to_measure_the_gap():
    """If one row in eight is kept, the mean gap on new rows is 0.075."""
    model = wrapped(DecisionTreeClassifier(min_samples_leaf=50, random_state=0))
    new = make_classification(20_000, 4, 999)
    gaps = []
    for X, y, groups in (make_classification(1500, 4, seed) for seed in range(1, 81)):
        model.fit(X, y, sensitive_features=groups)
        gaps.append(rate_gap("demographic_parity", model.predict(new[0]), *new[1:]))
    assert np.mean(gaps) < 0.02 + 0.045  # the bound, and one standard error on 500 rows


@pytest.mark.long
def test_the_bound_holds_for_the_mean_of_noisy_models():
    model, new, gaps = (
        wrapped(DecisionTreeClassifier(min_samples_leaf=5, random_state=0)),
        draw(50_000, 9),
        [],
    )
    for X, y, groups in (draw(10_000, seed) for seed in range(4)):
        model.fit(X, y, sensitive_features=groups)
        gaps.append(rate_gap("demographic_parity", model.predict(new[0]), *new[1:]))
    assert np.mean(gaps) < 0.02 + 2 * 0.009  # two standard errors; single folds' scores give 0.09


@pytest.mark.parametrize(
    "settings",
    [{}, {"constraint": "equalized_odds"}, {"confidence": 0.8}, {"bound": None, "min_ratio": 0.8}],
    ids=str,
)
def test_names_and_rows_of_zero_weight_change_nothing(settings):
    X, y, groups = make_classification(900, 4, 0, 3)
    forest = ExtraTreesClassifier(3, min_samples_leaf=3, random_state=0)
    model = wrapped(forest, **{"bound": 0.2} | settings)
    expected = model.fit(X, y, sensitive_features=groups).decision_function(X)
    assert 0 < np.mean(expected > 0) < 1

    places = [0, 0, 300, 900]
    model.fit(
        np.insert(X, places, 1e30, axis=0),
        np.insert(y, places, [0, 1, 7, 1]),
        np.insert(np.ones(900), places, 0),
        sensitive_features=np.insert(groups, places, [2, 1, 9, 0]),
    )
    assert_array_equal(model.decision_function(X), expected)

    model.set_params(pos_label=0).fit(X, 1 - y, sensitive_features=np.array(list("cab"))[groups])
    assert_allclose(-model.decision_function(X), expected, atol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_are_kept_whole_or_the_user_is_told(routing):
    sites = X[:, 0] // 0.05
    with sklearn.config_context(enable_metadata_routing=routing):
        model = wrapped(Remembers(), bound=0.1, cv=None)
        model.fit(X, Y, sensitive_features=GROUPS, groups=sites)
        with pytest.warns(UserWarning, match="groups") as caught:
            wrapped(cv=KFold(3), bound=0.1).fit(X, Y, sensitive_features=GROUPS, groups=sites)
    assert any("both sides" in str(warning.message) for warning in caught)
    assert len(model.estimators_) == 5
    for fold in model.estimators_:
        trained = np.isin(X[:, 0], fold.rows_)
        assert not set(sites[trained]) & set(sites[~trained])


def test_a_certificate_counts_each_of_the_groups_once():
    people = np.repeat(np.arange(1500), 2)
    model = wrapped(bound=0.2, confidence=0.9, calibration_size=0.3)
    model.fit(X[people], Y[people], sensitive_features=GROUPS[people], groups=people)
    assert model.certified_
    assert model.n_calibration_ == pytest.approx(450, abs=2)


def test_test_sets_that_lack_a_group_are_reported():
    order = np.argsort(GROUPS, kind="stable")
    model = wrapped(group_estimator=GaussianNB(), cv=list(KFold(4).split(X)), bound=0.1)
    with pytest.warns(UserWarning, match="cv that mixes the groups"):
        model.fit(X[order], Y[order], sensitive_features=GROUPS[order])


def test_reordered_columns_are_matched():
    table = pd.DataFrame(X, columns=list("abcd"))
    inner = make_pipeline(FunctionTransformer(np.asarray), LogisticRegression())
    model = wrapped(inner, bound=0.1).fit(table, Y, sensitive_features=GROUPS)
    assert_array_equal(model.predict(table.iloc[:, ::-1]), model.predict(table))


def test_the_default_model_of_the_groups_keeps_nothing_about_y():
    def nested(of_y):
        def only(**settings):
            return settings if of_y else {}

        trees = HistGradientBoostingClassifier(
            max_depth=2, early_stopping=True, **only(monotonic_cst=[1, 0], scoring="roc_auc")
        )
        members = [
            ("trees", FixedThresholdClassifier(trees, pos_label="yes") if of_y else trees),
            ("bayes", GaussianNB(**only(priors=[0.9, 0.1]))),
            ("boosted", GradientBoostingClassifier(**only(loss="exponential"))),
            ("near", KNeighborsClassifier(metric="cosine")),
        ]
        steps = make_pipeline(
            TargetEncoder(**only(target_type="binary")), VotingClassifier(members, voting="soft")
        )
        grid = {"targetencoder__smooth": [1, 2]} | only(votingclassifier__bayes__priors=[[1, 0]])
        return GridSearchCV(steps, [grid], **only(scoring={"f": "f1"}, refit="f"))

    def printed(model):
        return {name: repr(value) for name, value in model.get_params().items()}

    model = nested(True)
    assert printed(for_groups(model)) == printed(nested(False))
    assert printed(model) == printed(nested(True))


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_work_as_they_are_configured_for_y(library):
    module = pytest.importorskip(library)
    shared = {"n_estimators": 8, "max_depth": 2, "n_jobs": 1}
    of_y = {"scale_pos_weight": 2, "early_stopping_rounds": 2, "monotone_constraints": (1, 0, 0)}
    if library == "lightgbm":
        plain, keywords = module.LGBMClassifier(**shared, verbose=-1), {}
        of_y |= {"objective": "binary", "metric": "auc"}
    else:
        plain = module.XGBClassifier(**shared, enable_categorical=True)
        keywords = {"verbose": False}
        of_y |= {"objective": "binary:logistic", "eval_metric": "logloss", "base_score": 0.3}
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": pd.Categorical(1 * (X[:, 2] > 0))})
    groups = np.where(np.arange(1500) < 2, 1, 2 * GROUPS)  # every fold lacks the middle one
    keywords["eval_set"] = [(table[:200], Y[:200])]
    fits = [
        wrapped(clone(plain).set_params(**of_y), group_estimator=of_groups, bound=0.6).fit(
            table[200:], Y[200:], sensitive_features=groups[:-200], **keywords
        )
        for of_groups in (None, plain)
    ]
    assert fits[0].group_estimators_[0][0].classes_.tolist() == [0, 2]
    assert_array_equal(
        *(np.array([own.predict_proba(table) for (own,) in fit.group_estimators_]) for fit in fits)
    )


def test_a_classifier_that_cannot_learn_the_groups_asks_for_another():
    class TwoClasses(LogisticRegression):
        def fit(self, X, y):
            if y.max() > 1:
                raise RuntimeError("labels must be 0 or 1")
            return super().fit(X, y)

    with pytest.raises(ValueError, match=r"pass a group_estimator.*must be 0 or 1"):
        wrapped(TwoClasses()).fit(X, Y, sensitive_features=np.arange(1500) % 3)


def test_a_group_s_single_row_is_kept_from_a_classifier_that_stratifies():
    groups = np.where(np.arange(1500) < 3, 2, GROUPS)
    trees = HistGradientBoostingClassifier(max_iter=2, early_stopping=True, random_state=0)
    assert wrapped(trees, bound=1).fit(X, Y, sensitive_features=groups).converged_


@pytest.mark.filterwarnings("error:Few of the rows")
def test_a_group_that_is_merely_small_is_not_blamed_on_the_folds():
    groups = np.where(np.arange(1500) < 60, 2, GROUPS)
    model = wrapped(DecisionTreeClassifier(random_state=0), bound=0.6)
    assert model.fit(X, Y, sensitive_features=groups).gap_ <= 0.6


def test_the_collinear_signals_of_many_groups_get_a_moderate_correction():
    """Without a ridge the coefficients pass 1e8, and the accuracy is 0.5."""
    X, y, groups = make_classification(1500, 4, 3, 8)
    model = wrapped(constraint="equalized_odds", bound=0.05).fit(X, y, sensitive_features=groups)
    assert model.converged_ and np.abs(model.correction_).max() < 1000
    assert model.score(X, y) > 0.65
