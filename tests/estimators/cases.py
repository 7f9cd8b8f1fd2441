"""Each estimator with data that suit it, for the tests that all of them must pass."""

from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.base import clone

from sklearn_compose import MeanVarianceRegressor
from tests.reference import make_regression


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


CASES = {"mean-variance": Case(MeanVarianceRegressor())}

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
