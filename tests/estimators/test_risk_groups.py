"""A risk of the groups' mean losses."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import MeanVarianceRegressor, RiskAverseClassifier, RiskAverseRegressor
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, risk_path
from sklearn_compose.plotting import RiskFrontierDisplay
from tests.support.conic import risk_of, risk_value
from tests.support.groups import by_cvxpy, group_losses, grouped
from tests.support.reference import make_regression

RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]
X, Y, GROUPS = grouped(300, 4, 6)
WEIGHTS = np.random.default_rng(0).exponential(size=300)
MEANS = (np.arange(6)[:, None] == GROUPS) * WEIGHTS / np.bincount(GROUPS, WEIGHTS)[:, None]


@pytest.mark.parametrize("kind", ["regression", "binary", "multinomial"])
@pytest.mark.parametrize(
    ("risk", "aversion"), [("semideviation", 1), ("entropic", 3), ("cvar", 0.5), ("cvar", 1)]
)
def test_convex_risks_match_cvxpy(risk, aversion, kind):
    settings = {"risk_aversion": aversion, "tail_fraction": 0.25, "alpha": 0.01, "l1_ratio": 0.5}
    y = Y if kind == "regression" else np.digitize(Y, [0] if kind == "binary" else [-1, 1])
    model = (RiskAverseRegressor if y is Y else RiskAverseClassifier)(risk, **settings)
    model.fit(X, y, WEIGHTS, risk_groups=GROUPS)
    w = cp.Variable((5, 3 if kind == "multinomial" else 1))
    scores = np.column_stack([X, np.ones(300)]) @ w
    if kind == "multinomial":
        losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], scores), axis=1)
    else:
        losses = (
            cp.square(scores[:, 0] - y) / 2
            if y is Y
            else cp.logistic(cp.multiply(1 - 2 * y, scores[:, 0]))
        )
    value, constraints = risk_of(risk, MEANS @ losses, np.full(6, 1 / 6), aversion, 0.25)
    value += 0.005 * (cp.sum(cp.abs(w[:-1])) + cp.sum_squares(w[:-1]) / 2)
    best = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    assert model.objective_ == pytest.approx(best, rel=1e-5 if risk == "cvar" else 1e-6)
    assert model.certified_global_


@pytest.mark.filterwarnings("ignore:The fit is worse")
@pytest.mark.parametrize(
    ("risk", "aversion"), [("variance", 0.05), ("variance", 30), ("std", 0.3), ("std", 5)]
)
def test_a_certified_variance_is_not_beaten_from_other_starts(risk, aversion):
    model = RiskAverseRegressor(risk, risk_aversion=aversion, alpha=0).fit(
        X, Y, WEIGHTS, risk_groups=GROUPS
    )

    def objective(w):
        return risk_value(risk, MEANS @ (X @ w[:4] + w[4] - Y) ** 2 / 2, np.ones(6), aversion)

    assert objective(np.append(model.coef_, model.intercept_)) == pytest.approx(model.objective_)
    best = min(
        optimize.minimize(objective, w).fun for w in np.random.default_rng(0).normal(0, 5, (4, 5))
    )
    assert model.objective_ <= best * (1 + 1e-7)
    assert model.certified_global_ or aversion > 1


def test_a_tail_of_one_group_is_the_worst_group():
    model = RiskAverseRegressor("cvar", risk_aversion=1, tail_fraction=1 / 6, alpha=0)
    names = pd.DataFrame({"side": np.where(GROUPS < 3, "east", "west"), "floor": GROUPS % 3})
    model.fit(X, Y, risk_groups=names)
    assert model.groups_.tolist()[2:4] == [["east", 2], ["west", 0]]
    assert_allclose(model.group_losses_, group_losses(model.predict(X), Y, GROUPS))
    assert model.objective_ == pytest.approx(model.group_losses_.max())
    assert not hasattr(model.fit(X, Y), "group_losses_")


@pytest.mark.parametrize("risk", RISKS)
def test_one_row_in_each_group_is_the_fit_over_rows(risk):
    X, y = make_regression(150)
    for model, target in [
        (RiskAverseRegressor(risk), y),
        (RiskAverseClassifier(risk, risk_aversion=0.2), y > 3),
    ]:
        expected = clone(model).fit(X, target).objective_
        assert model.fit(X, target, risk_groups=np.arange(150)).objective_ == pytest.approx(
            expected, rel=2e-6
        )


def test_no_aversion_is_ridge_with_balanced_groups():
    weights = WEIGHTS * (GROUPS != 2)
    model = MeanVarianceRegressor(0, alpha=0.1).fit(X, Y, weights, risk_groups=GROUPS)
    assert_array_equal(model.groups_, [0, 1, 3, 4, 5])
    assert_allclose(model.coef_, Ridge(0.5).fit(X, Y, MEANS.sum(axis=0) * (GROUPS != 2)).coef_)


@pytest.mark.parametrize("risk", ["semideviation", "entropic", "cvar"])
def test_a_large_table_matches_cvxpy(risk):
    X, y, groups = grouped(40_000, 14, 8)
    model, w = RiskAverseRegressor(risk, random_state=0), by_cvxpy(risk, 0.5, X, y, groups)
    best = (
        risk_value(risk, group_losses(X @ w[:-1] + w[-1], y, groups), np.ones(8), 0.5)
        + 5e-5 * w[:-1] @ w[:-1]
    )
    assert model.fit(X, y, risk_groups=groups).objective_ == pytest.approx(best, rel=1e-6)


def test_sparse_and_lazy_tables_give_the_dense_fit():
    wide = sparse.hstack([X, sparse.random(300, 4000, 0.002, random_state=0)], "csr")
    model = MeanVarianceRegressor(0.05, alpha=0.1)
    expected = clone(model).fit(wide.toarray(), Y, risk_groups=GROUPS).objective_
    assert model.fit(wide, Y, risk_groups=GROUPS).objective_ == pytest.approx(expected, rel=1e-7)
    *lazy, groups = (da.from_array(values, 170) for values in (X, Y, GROUPS))
    assert_allclose(
        model.fit(*lazy, risk_groups=groups).coef_, clone(model).fit(X, Y, risk_groups=GROUPS).coef_
    )
    scorer = make_risk_scorer("std", risk_aversion=1)
    assert scorer(model, *lazy, risk_groups=groups) == pytest.approx(
        scorer(model, X, Y, risk_groups=GROUPS)
    )


@pytest.mark.parametrize("risk", RISKS)
def test_auto_keeps_its_promise_and_helps_the_worst_group(risk):
    plain, auto = (
        RiskAverseRegressor(risk, risk_aversion=a).fit(X, Y, risk_groups=GROUPS).group_losses_
        for a in (0, "auto")
    )
    assert auto.mean() <= 1.1 * plain.mean()
    assert auto.max() < 0.97 * plain.max()  # a gain that no error of the solver could explain


def test_the_scorer_and_the_path_agree_with_the_fits():
    model = RiskAverseRegressor(alpha=0)
    path = risk_path(
        model, X, Y, risk_aversions=[0.2, 0.7], sample_weight=WEIGHTS, risk_groups=GROUPS
    )
    cold = model.set_params(risk_aversion=0.7).fit(X, Y, WEIGHTS, risk_groups=GROUPS)
    scorer = make_risk_scorer("semideviation", risk_aversion=0.7)
    found = [
        path.objectives[1],
        path.means[1] + 0.7 * path.risks[1],
        -scorer(cold, X, Y, WEIGHTS, GROUPS),
    ]
    assert_allclose(found, cold.objective_, rtol=1e-7)
    shown = RiskFrontierDisplay.from_estimator(
        model, X, Y, X_test=X, y_test=Y, risk_groups=GROUPS, risk_groups_test=GROUPS, n_points=2
    )
    assert_allclose(shown.test_risks, shown.risks)


@pytest.mark.parametrize("cv", [KFold(3), GroupKFold(3)], ids=type)
def test_a_search_scores_the_worst_group_of_the_pooled_folds(cv):
    model, splits = (
        MeanVarianceRegressor(0.1),
        list(cv.split(X, groups=GROUPS if isinstance(cv, GroupKFold) else None)),
    )
    search = RiskAversionCV(model, risk_aversions=[0, 0.1], alphas=[1e-4], cv=splits).fit(
        X, Y, risk_groups=GROUPS
    )
    pooled = cross_val_predict(model, X, Y, cv=splits, params={"risk_groups": GROUPS})
    assert -search.cv_results_["mean_test_score"][1] == pytest.approx(
        group_losses(pooled, Y, GROUPS).max(), rel=1e-6
    )


def test_a_number_of_folds_shares_out_sorted_groups():
    order = np.argsort(GROUPS)
    search = RiskAversionCV(
        make_pipeline(StandardScaler(), RiskAverseRegressor()), alphas=[1e-4], cv=3, rule="best"
    )
    search.fit(X[order], Y[order], risk_groups=GROUPS[order])
    assert search.best_params_["riskaverseregressor__risk_aversion"] > 0
    assert len(search.best_estimator_[-1].groups_) == 6


def test_routing_gives_fits_and_scorers_their_own_groups():
    shared = {"scoring": make_risk_scorer("cvar", risk_aversion=1), "cv": KFold(3)}
    ours = RiskAversionCV(MeanVarianceRegressor(), risk_aversions=[0, 0.1], alphas=[1e-4], **shared)
    expected = ours.fit(X, Y, risk_groups=GROUPS).cv_results_["mean_test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        for search in (
            ours,
            GridSearchCV(MeanVarianceRegressor(), {"risk_aversion": [0, 0.1]}, **shared),
        ):
            assert_allclose(
                search.fit(X, Y, risk_groups=GROUPS).cv_results_["mean_test_score"], expected, 1e-6
            )


def test_too_many_gradients_are_refused_at_once():
    wide = sparse.eye(20_000, format="csr")
    with pytest.raises(ValueError, match="20,000 groups, each with a gradient"):
        MeanVarianceRegressor().fit(wide, np.zeros(20_000), risk_groups=np.arange(20_000))
