"""Problems for the tests of what lies beneath the estimators."""

from contextlib import contextmanager

import numpy as np

from sklearn_compose.data.loading import make_table, opened
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.training.problem import Problem, elastic_net


@contextmanager
def posed(X, targets, objective, weights=None, intercept=True, alpha=0, l1_ratio=0, **fields):
    weights = np.full(len(targets), 1 / len(targets)) if weights is None else weights
    table = make_table(X, targets, weights, intercept, **fields)
    with opened(table, np.random.default_rng(0), objective.is_regression) as table:
        yield Problem(table, objective, Penalty(**elastic_net(table, alpha, l1_ratio)))
