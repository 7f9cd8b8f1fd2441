"""One set of data, and the many forms in which a user may hand it over."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

WILD = 1e300  # finite, so it is valid input, but its square is not
N_WILD = 6


class Data(NamedTuple):
    """Plain arrays. Classes and groups are coded 0, 1, ...; any other target is a float."""

    X: np.ndarray
    y: np.ndarray | None = None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None


class Container(NamedTuple):
    """How to convert a pandas frame and a pandas series, and whether column names survive."""

    table: Callable[[pd.DataFrame], Any]
    vector: Callable[[pd.Series], Any]
    has_names: bool


def _same(values):
    return values


def _lettered(size):
    return [f"c{column:03}" for column in range(size)]


@dataclass(frozen=True)
class Form:
    """How data are handed over. The default is pandas, with everything in its natural order."""

    #: From the number of columns to their names.
    names: Callable[[int], list] = _lettered
    #: These two reorder an array of positions: in all tables, and then only in those to predict.
    columns: Callable = _same
    columns_at_predict: Callable = _same
    #: A transformer to put in front of the model.
    step: Any = None
    #: These two turn an array of codes into labels.
    classes: Callable = _same
    groups: Callable = _same
    wild_rows: bool = False
    container: Container = Container(_same, _same, has_names=True)  # noqa: RUF009
    #: These two respell a ``DatetimeIndex``, and reorder an array of the rows' positions.
    dates: Callable = _same
    date_order: Callable = _same


class Inputs:
    """Data in a form: the arguments for a call, and the way back from its results.

    ``X``, ``y``, ``weights`` and ``groups`` are for fitting, and hold any wild rows. ``X_new``,
    ``y_new`` and ``groups_new`` are the data's own rows, for predicting.
    """

    def __init__(self, data, form):
        self.data, self.form = data, form
        n_rows, n_columns = data.X.shape
        self._names, self.order = form.names(n_columns), form.columns(np.arange(n_columns))
        self._wild_at = np.linspace(0, n_rows, N_WILD * form.wild_rows).astype(int)
        #: For each row of ``X``, its position in the data, or -1 if it is wild.
        self.rows = np.insert(np.arange(n_rows), self._wild_at, -1)

        signs = (-1.0) ** np.add.outer(np.arange(len(self._wild_at)), np.arange(n_columns))
        self.X = self._table(np.insert(data.X, self._wild_at, WILD * signs, axis=0), self.order)
        self.X_new = self._table(data.X, form.columns_at_predict(self.order))
        self.y, self.y_new = self._vectors(data.y, form.classes)
        self.groups, self.groups_new = self._vectors(data.groups, form.groups)
        self.weights = None
        if data.weights is not None:
            self.weights = self.vector(np.insert(data.weights, self._wild_at, 0))

    def _frame(self, values, order):
        return pd.DataFrame(values[:, order], columns=pd.Index([self._names[k] for k in order]))

    def _table(self, values, order):
        return self.form.container.table(self._frame(values, order))

    def vector(self, values):
        return self.form.container.vector(pd.Series(values))

    def _vectors(self, values, labels):
        """Return a column with the wild rows and without. Half of those have an unseen label."""
        if values is None:
            return None, None
        if values.dtype.kind == "f":
            return self.vector(np.insert(values, self._wild_at, -WILD)), self.vector(values)
        wild = np.resize([values.max() + 1, 0], len(self._wild_at))
        padded = np.insert(values, self._wild_at, wild)
        return self.vector(labels(padded)), self.vector(labels(values))

    @property
    def dated(self):
        """The table with a date for each row. The dates span a new year."""
        dates = pd.bdate_range("2019-10-14", periods=len(self.data.X))
        frame = self._frame(self.data.X, self.order).set_axis(self.form.dates(dates))
        return self.form.container.table(frame.iloc[self.form.date_order(np.arange(len(dates)))])

    def column(self, column):
        """Return what a user calls a column of the data: its name, or else its position."""
        if self.form.container.has_names:
            return self._names[column]
        return self.order.tolist().index(column)

    def by_column(self, values):
        """Return a mapping from what the columns are called, given one from their positions."""
        return {self.column(column): value for column, value in values.items()}

    def label(self, code):
        return self.form.classes(np.array([code])).tolist()[0]

    def behind_step(self, model):
        return model if self.form.step is None else make_pipeline(clone(self.form.step), model)

    def routed(self, model, **params):
        """Return the arguments of ``fit`` that reach a model through `behind_step`."""
        prefix = "" if self.form.step is None else f"{type(model).__name__.lower()}__"
        return {prefix + name: value for name, value in params.items() if value is not None}

    def fit(self, model, **params):
        """Return a fitted copy of a model behind the step, and that copy itself."""
        model = clone(model)
        return self.behind_step(model).fit(self.X, self.y, **self.routed(model, **params)), model

    def splits(self, n_splits):
        """Return folds that deal the data's own rows alike in every form."""
        folds = np.where(self.rows < 0, np.arange(len(self.rows)), self.rows) % n_splits
        return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_splits)]

    def in_column_order(self, values):
        """Put a result with an entry for each column back in the data's order."""
        return np.asarray(values)[..., np.argsort(self.order)]

    def class_codes(self, labels):
        return _codes(labels, self.form.classes, self.data.y)

    def group_codes(self, labels):
        return _codes(labels, self.form.groups, self.data.groups)


def _codes(labels, rename, known):
    """Invert a renaming. A label that the data's own rows do not have becomes -1."""
    return pd.Index(rename(np.arange(known.max() + 1))).get_indexer(np.asarray(labels))
