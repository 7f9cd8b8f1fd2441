"""Any container of any dtype, for any argument, gives the clean fit or names what is wrong."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import has_fit_parameter

import sklearn_compose as sc
from sklearn_compose.metrics import make_risk_scorer, neyman_pearson_score
from tests.support.reference import make_classification

pytestmark = pytest.mark.filterwarnings("ignore:These columns", "ignore:X (has|does not have)")

ESTIMATORS = [
    sc.MeanVarianceRegressor(),
    sc.RiskAverseRegressor("entropic"),
    sc.RiskAverseClassifier(risk_aversion=0),
    sc.NeymanPearsonClassifier(confidence=None),
    sc.NeymanPearsonThresholdClassifier(LogisticRegression(), confidence=None),
    sc.FairClassifier("covariance"),
    sc.FairThresholdClassifier(GaussianNB(), bound=1, cv=2, random_state=0),
    sc.MeanVariancePortfolio(),
]


def pandas_array(kind):
    return lambda values: pd.Series(values, dtype=object).astype(kind).array


def arrow_backed(values):
    return pd.arrays.ArrowExtensionArray(pa.array(values))


PANDAS_ARRAYS = {
    "numpy": lambda values: pd.Series(values).array,
    "object": pandas_array(object),
    "nullable": pd.array,
    "arrow": arrow_backed,
    "categorical": pd.Categorical,
}
#: Each takes a list, in which None is a missing value.
CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "ndarray": np.array,
    "objects": lambda values: np.array(values, dtype=object),
    "masked": lambda values: np.ma.array(
        [values[0] if v is None else v for v in values], mask=[v is None for v in values]
    ),
    "polars": pl.Series,
    "pyarrow": pa.array,
    "pyarrow chunked": lambda values: pa.chunked_array([values[:50], values[50:]]),
    "pyarrow dictionary": lambda values: pa.array(values).dictionary_encode(),
} | {
    f"{box.__name__} {kind}": lambda values, box=box, make=make: box(make(values))
    for kind, make in PANDAS_ARRAYS.items()
    for box in (pd.Series, pd.Index, pd.array)
}
FRAMES = {
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "lists": lambda columns: list(map(list, zip(*columns.values(), strict=True))),
} | {
    f"pandas {kind}": lambda columns, make=make: pd.DataFrame(
        {k: make(v) for k, v in columns.items()}
    )
    for kind, make in PANDAS_ARRAYS.items()
}
#: Each turns the codes 0 and 1 into values in the same order.
LABELS = [int, bool, float, ["no", "yes"].__getitem__]
NUMBERS = [int, float, Decimal]

FEATURES, CODES, GROUPS = make_classification(100, 3)
X = np.column_stack([FEATURES[:, 0], FEATURES[:, 1] > 0, np.round(FEATURES[:, 2])])
CLEAN = {
    "y": CODES,
    "sample_weight": 1 + np.arange(100) % 3,
    "sensitive_features": GROUPS,
    "risk_groups": GROUPS,
}
ARGUMENTS = [
    pytest.param(model, name, id=f"{type(model).__name__}-{name}")
    for model in ESTIMATORS
    for name in CLEAN
    if has_fit_parameter(model, name) and (name != "y" or not hasattr(model, "budget"))
]


def fit(model, **given):
    columns = {name: values for name, values in CLEAN.items() if has_fit_parameter(model, name)}
    return clone(model).fit(**{"X": X} | columns | given)


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@cache
def clean_scores(model):
    return scores(fit(model), X)


@pytest.mark.parametrize(("model", "name"), ARGUMENTS)
def test_a_column_in_any_container(model, name):
    rng = np.random.default_rng(list(f"{model}{name}".encode()))
    labelled = name in ("sensitive_features", "risk_groups") or (
        name == "y" and is_classifier(model)
    )
    for container, make in CONTAINERS.items():
        kinds = LABELS if labelled else NUMBERS
        values = list(map(kinds[rng.integers(len(kinds))], CLEAN[name].tolist()))
        fitted = fit(model, **{name: make(values)})
        assert_allclose(scores(fitted, X), clean_scores(model), atol=1e-9, err_msg=container)
        if name == "y":
            assert fitted.score(X, make(values)) == fitted.score(X, np.array(values))
        if name == "y" and labelled:
            assert list(map(repr, fitted.classes_.tolist())) == sorted({*map(repr, values)})
        values[rng.integers(1, 100)] = None
        with pytest.raises(ValueError, match=f"{name} contains NaN or missing"):
            fit(model, **{name: make(values)})


@pytest.mark.parametrize(("model", "name"), ARGUMENTS)
def test_what_is_no_column_is_named(model, name):
    wrong = ["text", {1, 2}, iter([1]), [[1], [1, 2]] * 50, pl.LazyFrame({"a": [1]}), CODES[1:]]
    for values in [*wrong, np.zeros((100, 2, 2)), [{"a": 1}] * 100]:
        with pytest.raises(ValueError, match=rf"\b{name}\b"):
            fit(model, **{name: values})


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("model", [m for m in ESTIMATORS if not hasattr(m, "estimator")], ids=repr)
def test_a_table_in_any_container(model, frame):
    columns = {
        "a": X[:, 0].tolist(),
        "b": (X[:, 1] > 0).tolist(),
        "c": X[:, 2].astype(int).tolist(),
    }
    given, label = FRAMES[frame](columns), "2" if frame == "lists" else "'c'"
    assert_allclose(scores(fit(model, X=given), given), clean_scores(model), atol=1e-9)
    for column, message in [
        ([*columns["c"][:-1], None], f"NaN in column {label}, at row 99"),
        (["north", "south"] * 50, f"Column {label} of X is not numeric"),
        (pd.date_range("2020", periods=100).date.tolist(), f"Column {label} of X is not numeric"),
        (list(pd.date_range("2020", periods=100)), f"Column {label} of X is not numeric"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(model, X=FRAMES[frame](columns | {"c": column}))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_are_split_by_row_and_by_column(frame):
    X, y, groups = make_classification(400, 1)
    table = frame({"a": X[:, 0], "g": groups})
    wrapper = sc.NeymanPearsonThresholdClassifier(sc.RiskAverseClassifier(), random_state=0)
    for model in (wrapper, sc.FairClassifier(sensitive_columns=1, bound=0.2)):
        expected = model.fit(np.column_stack([X, groups]), y).predict(np.column_stack([X, groups]))
        assert_array_equal(model.fit(table, y).predict(table), expected)


@pytest.mark.parametrize("model", ESTIMATORS, ids=repr)
def test_a_lazy_frame_is_to_be_collected(model):
    with pytest.raises(ValueError, match="collect it"):
        fit(model, X=pl.LazyFrame(X))


def test_scores_take_any_container():
    model, scorer = fit(ESTIMATORS[2], y=CODES == 1), make_risk_scorer("std", risk_aversion=1)
    predicted = model.predict(X)
    for make in CONTAINERS.values():
        y, weights = make((CODES == 1).tolist()), make(CLEAN["sample_weight"].tolist())
        assert scorer(model, X, y, weights) == scorer(model, X, CODES, CLEAN["sample_weight"])
        score = neyman_pearson_score(y, make(predicted.tolist()))
        assert score == neyman_pearson_score(CODES, predicted)


@pytest.mark.parametrize("labels", [[7, 8, 9], pd.MultiIndex.from_product([["x"], [0, 1, 2]])])
@pytest.mark.parametrize("model", ESTIMATORS, ids=repr)
def test_labels_in_another_order_draw_a_warning(model, labels, recwarn):
    frame = pd.DataFrame(X, columns=labels)
    fitted = fit(model, X=frame)
    recwarn.clear()
    fitted.predict(frame)
    assert not recwarn
    with pytest.warns(UserWarning, match="labels seen in fit, but in another order"):
        fitted.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(("model", "name"), ARGUMENTS)
def test_an_index_in_another_order_draws_a_warning(model, name, recwarn):
    frame = pd.DataFrame(X, index=np.arange(100) + 50)
    for index in (frame.index, np.arange(100)):
        fit(model, X=frame, **{name: pd.Series(CLEAN[name], index)})
    assert not [warning for warning in recwarn if "index of" in str(warning.message)]
    with pytest.warns(UserWarning, match=f"The index of {name} has the labels of X's"):
        fit(model, X=frame, **{name: pd.Series(CLEAN[name], frame.index[::-1])})


def test_too_many_classes_are_refused():
    X = np.random.default_rng(0).standard_normal((5000, 2))
    with pytest.raises(ValueError, match=r"1,500 classes in 5,000 rows\. The limit is 1,000"):
        make_pipeline(sc.RiskAverseClassifier()).fit(X, np.arange(5000) % 1500)
