"""Each estimator with data that suit it, for the tests that all of them must pass."""

from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.base import clone

from sklearn_compose import (
    FairClassifier,
    FairThresholdClassifier,
    MeanVarianceRegressor,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
)
from tests.support.reference import make_classification, make_regression


@dataclass
class Case:
    prototype: object

    def model(self, **arguments):
        return clone(self.prototype).set_params(random_state=0, **arguments)

    def data(self, n_rows=400, n_columns=5, seed=0):
        return make_regression(n_rows, n_columns, seed)

    def fit(self, X, y, sample_weight=None, **arguments):
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.model(**arguments).fit(X, y, **weights)

    def scores(self, model, X):
        return np.asarray(getattr(model, "decision_function", model.predict)(X))


class ClassifierCase(Case):
    def data(self, n_rows=400, n_columns=5, seed=0):
        return make_classification(n_rows, n_columns, seed)[:2]


class _GroupsFromLabels:
    """Makes up groups from the labels, for callers that cannot pass any."""

    def fit(self, X, y, sample_weight=None):
        labels = np.zeros(1) if y is None else np.ravel(np.asarray(y))
        return super().fit(X, y, sample_weight, sensitive_features=labels == labels[:1])


class GroupedByLabel(_GroupsFromLabels, FairClassifier):
    pass


class WrapperGroupedByLabel(_GroupsFromLabels, FairThresholdClassifier):
    pass


CASES = {
    "mean-variance": Case(MeanVarianceRegressor()),
    # Its level is settled to sqrt(tol), and its objective is linear in the level.
    "neyman-pearson": ClassifierCase(
        NeymanPearsonClassifier(surrogate="logistic", calibration_size=0.4, tol=1e-13)
    ),
    "semideviation": Case(RiskAverseRegressor()),
    "classifier": ClassifierCase(RiskAverseClassifier("entropic")),
    "fair": ClassifierCase(GroupedByLabel("covariance", bound=0.2)),
}

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
