import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from sklearn_compose import FairClassifier
from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.training.fair import search
from sklearn_compose.training.fair.incumbent import nearest_fair_thresholds
from sklearn_compose.training.fair.penalty_refit import nearest_fair_sides, penalised_logistic
from tests.support.fair_rival import fair_problem
from tests.support.reference import make_classification
from tests.support.tables import read

pytestmark = pytest.mark.filterwarnings("ignore:The model")
LIMITS = [ParityLimit(0.2), ParityLimit(None, 0.7), ParityLimit(0.3, 0.6)]


def small_table(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 2))
    return X, (X[:, 0] + rng.normal(size=100) > -0.5).astype(int), np.arange(100) % 3


@pytest.mark.parametrize(
    ("seed", "constraint"),
    [(55, "equalized_odds"), (1, "equal_opportunity"), (2, "demographic_parity")],
)
def test_small_tables_keep_up_with_a_search_by_scipy(seed, constraint):
    X, y, groups = small_table(seed)
    model = FairClassifier(constraint).fit(X, y, sensitive_features=groups)
    problem = fair_problem(model, X, y, groups, np.ones(100))
    point = np.append(model.coef_[0] * X.std(axis=0), model.decision_function([X.mean(axis=0)]))
    assert problem.if_fair(point) == pytest.approx(model.objective_)
    assert model.objective_ <= min(problem.constant, 1.01 * problem.search())


def test_the_random_search_finds_what_the_other_methods_miss(monkeypatch):
    X, y, groups = small_table(3)
    model = FairClassifier("equalized_odds", bound=0.1)
    found = model.fit(X, y, sensitive_features=groups).objective_
    assert model.gap_ <= 0.1
    # The same table, with its columns reversed and negated, and its classes and groups renamed.
    model.fit(-X[:, ::-1], 1 - y, sensitive_features=2 - groups)
    assert model.objective_ == pytest.approx(found, rel=1e-6)

    monkeypatch.setattr(search, "random_search", lambda best, *_: [best.x])
    without = model.fit(X, y, sensitive_features=groups).objective_
    assert found < 0.97 * without  # half of the measured gain, from 0.529 to 0.497


@pytest.mark.parametrize("side", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("y", [-1.0, 1.0])
def test_the_refit_s_loss_has_its_formula_and_derivatives(y, side):
    scores, step = np.linspace(-2, 2, 9), 1e-6
    value, slope, curvature = penalised_logistic(scores, y, side, 4.0)
    penalty = 2 * np.maximum(0.15 - side * scores, 0) ** 2 if side else 0
    assert_allclose(value, np.logaddexp(0, -y * scores) + penalty)
    above, below = (np.array(penalised_logistic(scores + h, y, side, 4.0)) for h in (step, -step))
    assert_allclose((above - below)[:2] / (2 * step), [slope, curvature], rtol=1e-6)


def test_a_wide_table_is_repaired_without_losing_its_fit():
    table = read("ggplot2", "mpg")
    X = pd.get_dummies(table.drop(columns=["year", "drv"]))
    model = FairClassifier("equalized_odds").fit(X, table["year"], sensitive_features=table["drv"])
    assert model.gap_ <= 0.02
    # Just over the least that is known, 0.2328. The search in `fair_rival` stops at 0.2555.
    assert model.objective_ < 0.236


def test_twenty_groups_keep_most_of_the_accuracy():
    X, y, groups = make_classification(10_000, 30, 2, n_groups=20)
    model = FairClassifier(random_state=0).fit(X, y, sensitive_features=groups)
    assert model.gap_ <= 0.02
    # Only the first column depends on the group, so a model without it is fair in the population.
    # Twenty groups' sampled rates still differ by more than the bound, and that may cost as much.
    blind = LogisticRegression().fit(X[:, 1:], y).score(X[:, 1:], y)
    assert model.score(X, y) > blind - model.bound


def small_case(seed, constraint):
    rng = np.random.default_rng(seed)
    parity = Parity(constraint, np.arange(12) % 4, rng.dirichlet(np.full(12, 9)), 2, seed % 2)
    return parity, rng.standard_normal(12) + parity.cells // 2


@pytest.mark.parametrize("limit", LIMITS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_the_moved_threshold_is_the_nearest_fair_one(seed, limit):
    parity, scores = small_case(seed, "equalized_odds")
    stack = np.array([scores, scores.round(), -scores])
    for own, found in zip(stack, nearest_fair_thresholds(parity, limit, stack), strict=True):
        tried = np.r_[0, own - 1e-6, own + 1e-6]
        fair = [t for t in tried if limit.admits(parity.rates(own - t))]
        assert limit.admits(parity.rates(own - found))
        assert abs(found) <= np.abs(fair).min() + 2e-3


@pytest.mark.parametrize("limit", LIMITS, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_the_chosen_predictions_are_the_cheapest_fair_cut_of_each_group(seed, limit):
    parity, scores = small_case(seed, "demographic_parity")

    def cost(sides):
        return parity.weights @ np.minimum(sides * scores, 0) ** 2

    cuts = itertools.product(np.append(scores, -np.inf), repeat=2)
    every = [np.where(scores > np.take(cut, parity.cells // 2), 1, -1) for cut in cuts]
    sides = nearest_fair_sides(parity, limit, scores)
    assert limit.admits(parity.rates(sides))
    assert_allclose(cost(sides), min(cost(s) for s in every if limit.admits(parity.rates(s))))
