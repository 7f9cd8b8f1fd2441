"""Problems for the tests of what lies beneath the estimators."""

from contextlib import contextmanager

import numpy as np

from sklearn_compose.data.loading import make_table, opened
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.objectives.losses import multinomial
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.problem import Problem, elastic_net


@contextmanager
def posed(X, targets, objective, weights=None, intercept=True, alpha=0, l1_ratio=0, **fields):
    weights = np.full(len(targets), 1 / len(targets)) if weights is None else weights
    table = make_table(X, targets, weights, intercept, **fields)
    with opened(table, np.random.default_rng(0), objective.is_regression) as table:
        yield Problem(table, objective, Penalty(**elastic_net(table, alpha, l1_ratio)))


def make_problem(risk, loss, n_rows):
    """Return a risk of a loss on three random columns, and two random points."""
    rng, n_scores = np.random.default_rng(0), 3 if loss is multinomial else 1
    targets = rng.integers(3, size=n_rows) if n_scores > 1 else rng.choice([-1, 1], n_rows)
    X, weights = rng.standard_normal((n_rows, 3)), rng.dirichlet(np.ones(n_rows))
    table = make_table(X, 1.0 * targets, weights, intercept=True, n_scores=n_scores)
    problem = Problem(table, RiskObjective(risk, loss), Penalty())
    return problem, 0.3 * rng.standard_normal((2, 4 * n_scores))
