"""What users stored with a release must open, whole, in every later one.

Each file in ``stored`` was written by `store` at the release in its name. Never rewrite one:
add a file for a release whose fitted state differs, with ``python -m tests.test_stored``.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

import sklearn_compose as sc
from sklearn_compose.model_selection import RiskAversionCV, run_trials
from tests.support.reference import make_classification

FOLDER = Path(__file__).parent / "stored"
RELEASES = sorted(FOLDER.glob("*.pickle"))
METHODS = ("predict", "predict_proba", "decision_function")


def store():
    X, y, groups = make_classification(300, 3)
    X = np.column_stack([X, groups])
    models = [
        (sc.MeanVarianceRegressor(), y),
        (sc.RiskAverseRegressor("cvar"), y),
        (sc.RiskAverseClassifier(), y + groups),
        (sc.NeymanPearsonClassifier(pos_label=0, random_state=0), y),
        (sc.NeymanPearsonThresholdClassifier(sc.RiskAverseClassifier(), random_state=0), y),
        (sc.FairClassifier(sensitive_columns=[3]), y),
        (sc.MeanVariancePortfolio(), y),
        (sc.MeanVariancePortfolio("max_ratio", risk_free_rate=1e-4, bounds=(0, 0.6)), y),
        (sc.MeanVariancePortfolio(np.inf, limits=[([0, 1], 0.5, None)], transaction_cost=0.01), y),
        (sc.FairClassifier(bound=0.3, confidence=0.8, sensitive_columns=3, random_state=0), y),
        (
            sc.FairThresholdClassifier(
                sc.RiskAverseClassifier(risk_aversion=0),
                bound=0.1,
                sensitive_columns=3,
                random_state=0,
            ),
            y,
        ),
        (sc.QuantileRegressor(0.8, confidence=0.9, random_state=0), X[:, 0] ** 2 + y),
        (
            sc.PrecisionThresholdClassifier(
                sc.RiskAverseClassifier(), min_precision=0.6, random_state=0
            ),
            y,
        ),
        (RiskAversionCV(sc.MeanVarianceRegressor(), cv=2), y),
        (by_group := sc.RiskAverseRegressor(risk_aversion="auto"), y),
        (
            sc.NeymanPearsonMulticlassClassifier(
                sc.RiskAverseClassifier(), {0: 0.3, 1: 0.5}, confidence=0.8, random_state=0
            ),
            y + groups,
        ),
    ]
    entries = []
    for model, target in models:
        model.fit(X, target, **({"risk_groups": groups} if model is by_group else {}))
        outputs = {name: getattr(model, name)(X[:20]) for name in METHODS if hasattr(model, name)}
        state = {k: v for k, v in vars(model).items() if "estimator" not in k}
        entries.append((pickle.dumps(model), state, outputs, target))
    trials = run_trials({"ours": sc.MeanVarianceRegressor()}, X, y, n_trials=3)
    with (FOLDER / f"{sc.__version__}.pickle").open("xb") as file:
        pickle.dump((X, entries, trials, trials.summary()), file)


def test_the_latest_file_has_every_estimator():
    stored = {
        type(pickle.loads(entry[0])).__name__
        for entry in pickle.loads(RELEASES[-1].read_bytes())[1]
    }
    assert stored == {name for name in sc.__all__ if name[0].isupper()} | {"RiskAversionCV"}


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_stored_objects_open_whole(file):
    X, entries, trials, summary = pickle.loads(file.read_bytes())
    for pickled, state, outputs, target in entries:
        model = pickle.loads(pickled)
        assert_equal({name: getattr(model, name) for name in state}, state)
        for method, expected in outputs.items():
            assert_allclose(getattr(model, method)(X[:20]), expected, rtol=1e-12, atol=1e-14)
        assert repr(model) == repr(clone(model))
        assert clone(model).fit(X, target).n_features_in_ == model.n_features_in_
        assert model.fit(X, target).predict(X).shape == target.shape
    for name in ("mean", "mean_low", "mean_high", "fit_time"):
        assert_allclose(trials.summary()[name], summary[name])


if __name__ == "__main__":
    store()
