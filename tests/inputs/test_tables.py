"""Every kind of table that users bring, good and bad."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose import MeanVarianceRegressor
from tests.estimators.cases import every_case
from tests.support.memory import peak_memory
from tests.support.reference import make_regression
from tests.support.tables import unsorted


def wide_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def with_duplicates(X):
    """Store each entry as two halves, far apart in its row."""
    twice = sparse.csr_matrix(np.hstack([X, X]) / 2)
    return sparse.csr_matrix((twice.data, twice.indices % X.shape[1], twice.indptr))


def nullable_frame(X):
    frame = pd.DataFrame(X, index=np.random.default_rng(0).permutation(len(X)))
    return frame.astype({0: "Float64", 1: "boolean", 2: "Int64"}).add_prefix("x")


CONTAINERS = {
    "csr int64": wide_indices,
    "csr unsorted": unsorted,
    "csr duplicates": with_duplicates,
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "float32": np.float32,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "lists": np.ndarray.tolist,
    "pandas": nullable_frame,
    "polars": pl.DataFrame,
}


def mixed_data(case, n_rows=400):
    X, y = case.data(n_rows)
    X[:, 1], X[:, 2] = X[:, 1] > 0, np.round(3 * X[:, 2])
    return np.float64(np.float32(X)), y


@every_case
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_dense_fit(case, container):
    X, y = mixed_data(case)
    given = CONTAINERS[container](X)
    expected = case.scores(case.fit(X, y), X)
    assert_allclose(case.scores(case.fit(given, y), given), expected, atol=1e-6)


@pytest.mark.parametrize(
    "container", ["csr int64", "csr unsorted", "csr duplicates", "float32", "fortran", "strided"]
)
def test_containers_give_the_dense_fit_when_compiled(container, kernels):
    X, y = make_regression(60_000, 20)
    X = np.float64(np.float32(X * (np.abs(X) > 0.3)))
    expected = MeanVarianceRegressor(random_state=0).fit(X, y).objective_
    found = MeanVarianceRegressor(random_state=0).fit(CONTAINERS[container](X), y).objective_
    assert found == pytest.approx(expected, rel=1e-7)


@every_case
def test_inputs_are_left_alone(case, tmp_path):
    X, y = case.data()
    np.save(tmp_path / "X.npy", X)
    y.flags.writeable = False
    expected = case.scores(case.fit(X, y), X)
    assert_array_equal(case.scores(case.fit(np.load(tmp_path / "X.npy", "r"), y), X), expected)
    assert_array_equal(X, case.data()[0])
    matrix = unsorted(X)
    case.fit(matrix, y)
    assert_array_equal(matrix.indices, unsorted(X).indices)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_large_table_is_not_copied(order, compiled, request):
    if compiled:
        request.getfixturevalue("kernels")
    X, y = make_regression(100_000, 200)
    X = np.asarray(X, order=order)
    MeanVarianceRegressor(random_state=0).fit(X, y)  # loads the kernels
    # Even a copy in float32 would take twice this.
    assert peak_memory(lambda: MeanVarianceRegressor(random_state=0).fit(X, y)) < 0.25 * X.nbytes


@every_case
def test_feature_names_are_kept_and_checked(case):
    X, y = mixed_data(case)
    frame = nullable_frame(X)
    model = case.fit(frame, pd.Series(y, index=frame.index))
    assert_array_equal(model.feature_names_in_, frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[frame.columns[::-1]])


def test_a_target_in_one_column():
    X, y = make_regression()
    with pytest.warns(DataConversionWarning):
        model = MeanVarianceRegressor().fit(X, pd.DataFrame(y))
    assert_array_equal(model.coef_, MeanVarianceRegressor().fit(X, y).coef_)


@every_case
@pytest.mark.parametrize("n_rows", [400, 60_000])
def test_degenerate_columns_change_nothing(case, n_rows):
    X, y = case.data(n_rows, 10)
    dummies = np.eye(3)[np.arange(n_rows) % 3]
    plain = np.column_stack([X, dummies[:, 1:]])
    padded = np.column_stack([X, dummies, X[:, 0], np.full(n_rows, 0.1), np.zeros(n_rows)])
    expected, found = (case.fit(columns, y, alpha=0) for columns in (plain, padded))
    assert found.objective_ == pytest.approx(expected.objective_, rel=1e-7)
    assert_array_equal(np.ravel(found.coef_)[-2:], 0)
    assert np.abs(found.coef_).max() < 100


@pytest.mark.parametrize("alpha", [0, 1e-4])
@pytest.mark.parametrize("shape", [(1, 3), (10, 30), (10, 500), (50, 2), (60_000, 12)])
def test_a_perfect_fit_converges(shape, alpha):
    X, _ = make_regression(*shape)
    model = MeanVarianceRegressor(alpha=alpha, random_state=0)
    assert_array_equal(model.fit(X, np.full(len(X), 0.1)).predict(X), 0.1)
    y = X.sum(axis=1)
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-2 if alpha else 1e-8)


@every_case
@pytest.mark.parametrize("n_rows", [400, 60_000])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_non_finite_values_are_named(case, n_rows, value, word):
    X, y = case.data(n_rows, 12)
    frame = pd.DataFrame(X).add_prefix("x")
    model = case.fit(frame, y)
    frame.iloc[-7, 3] = value
    for call in (lambda: case.fit(frame, y), lambda: model.predict(frame)):
        with pytest.raises(ValueError, match=f"{word} in column 'x3', at row {n_rows - 7}"):
            call()
    with pytest.raises(ValueError, match=f"{word} in column 3"):
        case.fit(sparse.csr_array(frame.to_numpy()), y)


@every_case
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "city": ["Oslo", "Rome"]}), "'city' of X is not numeric"),
        (pl.DataFrame({"a": [1, 2], "city": ["Oslo", "Rome"]}), "'city' of X is not numeric"),
        (
            pd.DataFrame({"a": [1, 2], "day": pd.to_datetime([0, 1])}),
            "'day' of X is not numeric",
        ),
        ([[1, "Oslo"], [2, "Rome"]], "Column 1 of X is not numeric"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [1, 2]}), "NaN in column 'a'"),
    ],
)
def test_unusable_columns_are_named(case, table, message):
    with pytest.raises(ValueError, match=message):
        case.fit(table, [0, 1])


@every_case
def test_bad_lengths_and_weights_are_named(case):
    X, y = case.data()
    with pytest.raises(ValueError, match="X has 400 rows, but y has 399"):
        case.fit(X, y[1:])
    if has_fit_parameter(case.prototype, "sample_weight"):
        for weights, message in [
            (np.r_[np.ones(399), -1], "must not be negative; row 399"),
            (np.zeros(400), "sample_weight is zero"),
            (np.ones(3), "sample_weight has 3"),
            (np.full(400, np.nan), "sample_weight contains NaN"),
        ]:
            with pytest.raises(ValueError, match=message):
                case.fit(X, y, weights)


def test_overflow_is_an_error():
    X, y = make_regression()
    with pytest.raises(ValueError, match="overflow"):
        MeanVarianceRegressor().fit(X, 1e160 * y)


@every_case
@pytest.mark.parametrize("value", ["nonsense", -1.5, np.nan])
def test_every_bad_argument_is_named(case, value):
    for name in case.prototype.get_params(deep=False):
        with pytest.raises(ValueError, match=name):
            case.model().set_params(**{name: value}).fit(*case.data())
