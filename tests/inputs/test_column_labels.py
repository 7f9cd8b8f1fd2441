"""A label means the same column wherever it stands."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_compose as sc
from sklearn_compose.inputs.groups import column_positions
from tests.support.reference import make_classification

X, Y, GROUPS = make_classification(400, 3)
FRAME, ORDER = pd.DataFrame(X, columns=list("abc")), [2, 0, 1]
BY_POSITION = make_pipeline(FunctionTransformer(lambda X: np.column_stack([X])), GaussianNB())


def capped(estimator):
    return sc.NeymanPearsonThresholdClassifier(estimator, random_state=0)


@pytest.mark.parametrize("labels", [[0, 1, 2], [("x", 1), ("x", 2), ("y", 1)]], ids=str)
@pytest.mark.parametrize(
    "model",
    [sc.MeanVarianceRegressor(0.1), sc.NeymanPearsonClassifier(), capped(GaussianNB())],
    ids=lambda model: type(model).__name__,
)
def test_labels_that_are_not_strings_are_matched(model, labels):
    frame = FRAME.set_axis(pd.Index(labels), axis=1)
    model = clone(model).fit(frame, Y)
    with pytest.warns(UserWarning, match="matched by label; to read them by position"):
        assert_array_equal(model.predict(frame.iloc[:, ORDER]), model.predict(frame))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_a_wrapper_matches_names_for_a_classifier_that_loses_them(kind):
    def table(names):
        return kind({name: FRAME.assign(extra=0.0)[name].to_numpy() for name in names})

    model = capped(BY_POSITION).fit(table("abc"), Y)
    for method in (model.decision_function, model.predict_proba, model.predict_log_proba):
        assert_allclose(method(table(["c", "extra", "a", "b"])), method(table("abc")))


@pytest.mark.parametrize("model", [sc.MeanVarianceRegressor(), sc.NeymanPearsonClassifier()])
def test_a_record_batch_in_another_order_is_refused_as_a_frame_is(model):
    batch = pa.RecordBatch.from_pandas(FRAME)
    with pytest.raises(ValueError, match="must be in the same order"):
        clone(model).fit(batch, Y).predict(batch.select(ORDER))


def test_a_frozen_classifier_gets_its_own_order_in_fit_too():
    frozen = FrozenEstimator(clone(BY_POSITION).fit(FRAME, Y))
    ours, expected = (capped(frozen).fit(frame, Y) for frame in (FRAME.iloc[:, ORDER], FRAME))
    assert_allclose(ours.decision_function(FRAME.iloc[:, ::-1]), expected.decision_function(FRAME))


def test_a_selection_by_name_takes_any_frame_that_has_its_columns():
    selection = make_column_transformer((StandardScaler(), ["a", "b"]))
    model = capped(make_pipeline(selection, GaussianNB())).fit(FRAME, Y)
    for frame in (FRAME[["b", "a"]], FRAME.assign(note="?")[["note", "c", "b", "a"]]):
        assert_array_equal(model.predict(frame), model.predict(FRAME))


def test_labels_that_cannot_be_matched_are_reported():
    model = capped(BY_POSITION).fit(FRAME, Y)
    with pytest.raises(ValueError, match="'a' is repeated"):
        model.predict(FRAME[list("abca")])
    with pytest.warns(UserWarning, match=r"\['a', 'b'\] in other positions"):
        model.predict(FRAME.set_axis(list("baz"), axis=1))


@pytest.mark.parametrize(
    ("columns", "labels", "expected"),
    [
        ([2, -3], [0, 1, 2], [2, 0]),
        (1, [10, 20, 30], [1]),
        ([1, 30], [30, 20, 1], [2, 0]),
        (("x", 2), [("x", 1), ("x", 2), ("y", 1)], [1]),
        (("b", 0), list("abc"), [1, 0]),
    ],
)
def test_sensitive_columns_with_one_reading(columns, labels, expected):
    assert column_positions(columns, 3, labels).tolist() == expected


def test_sensitive_columns_with_two_readings_or_none():
    with pytest.warns(UserWarning, match="at position 2, labelled 3, or .* 2, at position 1"):
        assert column_positions(2, 3, [1, 2, 3]).tolist() == [2]
    with pytest.raises(ValueError, match=r"positions \[0, 2\]"):
        column_positions("a", 3, list("aba"))
    with pytest.raises(ValueError, match="set_output"):
        column_positions("a", 3, [])
    with pytest.raises(ValueError, match="has True"):
        column_positions([True, False, False], 3, [0, 1, 2])
