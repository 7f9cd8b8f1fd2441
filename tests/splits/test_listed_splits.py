"""Splits that are listed inside an estimator stay on their rows when others are set aside."""

from typing import ClassVar

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_compose as sc
from sklearn_compose.model_selection import run_trials

RNG, ROWS = np.random.default_rng(0), np.arange(900)
X = np.column_stack([ROWS / 900, RNG.normal(size=900)])
Y = (X[:, 1] + RNG.normal(size=900) > 0).astype(int)
TESTED = (ROWS >= 400) & (ROWS < 600)
LISTS = [
    [(ROWS[~TESTED], ROWS[TESTED])],
    PredefinedSplit(TESTED - 1),
    np.array([[~TESTED, TESTED]]),
]


class Spy(LogisticRegression):
    """Notes the rows that it is scored on."""

    scored: ClassVar[set] = set()

    def score(self, X, y, sample_weight=None):
        self.scored.update((900 * X[:, 0]).round().astype(int).tolist())
        return 0.0


WRAPPERS = {
    "cap": (sc.NeymanPearsonThresholdClassifier, {}),
    "class caps": (
        lambda m: sc.NeymanPearsonMulticlassClassifier(m, {0: 0.3}, confidence=None),
        {},
    ),
    "fair": (
        lambda model: sc.FairThresholdClassifier(model, bound=1.0, cv=2),
        {"sensitive_features": ROWS % 2},
    ),
}


@pytest.mark.parametrize("cv", LISTS, ids=["list", "predefined", "masks"])
@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_inner_search_tests_on_the_rows_that_were_listed(wrapper, piped, cv):
    (make, params), weights = WRAPPERS[wrapper], 1.0 * (ROWS >= 100)
    search = GridSearchCV(Spy(), {"C": [1.0]}, cv=cv)
    name = "gridsearchcv__sample_weight" if piped and wrapper != "fair" else "sample_weight"
    model = make(make_pipeline(FunctionTransformer(), search) if piped else search)
    Spy.scored.clear()
    model.set_params(random_state=0).fit(X, Y, **params, **{name: weights})
    assert len(Spy.scored) > 100
    assert Spy.scored <= set(ROWS[TESTED].tolist())
    assert search.cv is cv


def test_listed_splits_that_lose_all_their_rows_are_refused():
    model = sc.NeymanPearsonThresholdClassifier(GridSearchCV(Spy(), {}, cv=LISTS[0]))
    with pytest.raises(ValueError, match="listed in the estimator's own cv"):
        model.fit(X, Y, sample_weight=1.0 * ~TESTED)


def test_splits_that_are_listed_within_a_fold_draw_a_warning():
    inner, weights = GridSearchCV(Spy(), {}, cv=[(ROWS[:200], ROWS[200:300])]), 1.0 * (ROWS >= 100)
    nested = sc.NeymanPearsonThresholdClassifier(GridSearchCV(inner, {}, cv=2), confidence=None)
    with pytest.warns(UserWarning, match="estimator__cv lists splits by position"):
        nested.fit(X, Y, sample_weight=weights)
    with pytest.warns(UserWarning, match="cv lists splits by position"):
        run_trials(
            {"a": inner}, X, Y, n_trials=1, scoring="accuracy", params={"sample_weight": weights}
        )
