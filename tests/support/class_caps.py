"""Populations with known class probabilities, and the best randomised rule under caps."""

import numpy as np
from scipy import optimize, sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.frozen import FrozenEstimator


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A classifier whose probabilities are the columns of X."""

    def fit(self, X, y=None):
        self.classes_ = np.arange(np.shape(X)[1])
        return self

    def predict_proba(self, X):
        return np.asarray(X)

    def predict(self, X):
        return np.argmax(X, axis=1)


def given(n_classes):
    return FrozenEstimator(GivenProbabilities().fit(np.eye(n_classes)))


def gaussian_classes(n_rows, n_classes, distance, seed):
    """Return X, y and the true probabilities, for equally likely classes on the axes."""
    rng = np.random.default_rng(seed)
    y = rng.integers(n_classes, size=n_rows)
    X = rng.normal(size=(n_rows, n_classes)) + distance * np.eye(n_classes)[y]
    return X, y, special.softmax(distance * X, axis=1)


def population_errors(offsets, distance):
    """Return each class's error under ``argmax(log p + offsets)``, for those true probabilities."""
    nodes, weights = special.roots_hermitenorm(60)
    leads = distance + (offsets[:, None] - offsets) / distance
    np.fill_diagonal(leads, np.inf)
    return 1 - special.ndtr(leads[..., None] + nodes).prod(axis=1) @ weights / weights.sum()


def class_errors(y, predictions):
    return np.bincount(y, predictions != y) / np.bincount(y)


def best_randomised_rule(probabilities, caps):
    """Return the best accuracy under the caps, if the rows are the population and these are true.

    The linear programme has a variable for each row's chance of getting each label.
    """
    n_rows, n_classes = probabilities.shape
    shares = probabilities / probabilities.sum(axis=0)
    found = optimize.linprog(
        -probabilities.ravel(),
        A_ub=[-(shares * np.eye(n_classes)[label]).ravel() for label in caps],
        b_ub=[cap - 1 for cap in caps.values()],
        A_eq=sparse.kron(sparse.eye(n_rows), np.ones((1, n_classes))),
        b_eq=np.ones(n_rows),
    )
    return -found.fun / n_rows


def drawn_from(probabilities, n_copies):
    """Return copies of the rows, with labels by systematic sampling from their probabilities."""
    points = np.random.default_rng(0).random((len(probabilities), 1)) + np.arange(n_copies)
    edges = probabilities.cumsum(axis=1)[:, None, :-1]
    labels = (points[..., None] / n_copies > edges).sum(axis=2)
    return np.repeat(probabilities, n_copies, axis=0), labels.ravel()


def best_mixture(probabilities, y, caps, starts=(), n_rounds=25):
    """Return the accuracy of the best random choice among weighted rules that meets the caps.

    The linear programme has a variable for each rule, and sees the labels. Rules are added by
    column generation: with the caps' multipliers as costs, coordinate searches look for a better
    one, from the weights that the multipliers give, the rules in use and any ``starts``.
    """
    logs, n_classes = np.log(np.maximum(probabilities, 1e-300)), probabilities.shape[1]
    sizes, capped = np.bincount(y), list(caps)
    rules = [np.zeros(n_classes), *(1000 * np.eye(n_classes)), *starts]
    errors = [class_errors(y, (logs + rule).argmax(axis=1)) for rule in rules]
    for _ in range(n_rounds):
        table = np.array(errors).T
        found = optimize.linprog(  # a slack at a high price keeps the first rounds feasible
            np.append(sizes @ table / len(y), 1000),
            A_ub=np.column_stack([table[capped], -np.ones(len(caps))]),
            b_ub=list(caps.values()),
            A_eq=[[1] * len(rules) + [0]],
            b_eq=[1],
        )
        costs = np.full(n_classes, 1 / len(y))
        costs[capped] -= found.ineqlin.marginals / sizes[capped]
        for start in (np.log(costs), rules[found.x[:-1].argmax()]):
            rules.append(_coordinate_search(logs, y, costs[y], start.copy()))
            errors.append(class_errors(y, (logs + rules[-1]).argmax(axis=1)))
    return 1 - found.fun


def _coordinate_search(logs, y, costs, offsets):
    for k in [*range(len(offsets))] * 2:
        others = np.where(np.arange(len(offsets)) == k, -np.inf, logs + offsets)
        steps, inverse = np.unique(others.max(axis=1) - logs[:, k], return_inverse=True)
        gains = np.bincount(inverse, costs * (1.0 * (y == k) - (y == others.argmax(axis=1))))
        offsets[k] = steps[gains.cumsum().argmax()] + 1e-9
    return offsets
