"""Changes of form that must not change an answer."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import FunctionTransformer

from tests.support.forms import Container, Form


class Transformation(NamedTuple):
    """New values for some fields of a `Form`."""

    #: What a subject must have for this to concern it; see `Subject.has`.
    needs: set[str]
    changes: dict[str, Any]
    #: Where an error is reasonable: from what the subject has, to what the message must match.
    refusals: dict[str, str] = {}  # noqa: RUF012

    @property
    def form(self):
        return replace(Form(), **self.changes)

    def may_refuse(self, has, error):
        patterns = [pattern for trait, pattern in self.refusals.items() if trait in has]
        return isinstance(error, ValueError) and any(re.search(p, str(error)) for p in patterns)


def _rotated(positions):
    """Unlike a reversal, this is not its own inverse, so it shows a mapping used backwards."""
    return np.roll(positions, 1)


def _shuffled(positions):
    return np.random.default_rng(0).permutation(positions)


def _falling_names(size):
    return [f"x{size - 1 - column}" for column in range(size)]  # scikit-learn's own, backwards


def _numbers_from_one(size):
    return list(range(1, size + 1))


def _tuples(size):
    return [("close", f"t{size - column}") for column in range(size)]


def _falling_text(codes):
    return np.array([f"label {999 - code}" for code in codes], object)


def _falling_numbers(codes):
    return 1 - 3 * codes


def _dask(values):
    import dask.array as da

    return da.from_array(values.to_numpy(), chunks={0: len(values) // 2 + 1, -1: -1})


def _strided(values):
    """Return a read-only view of every other entry of a larger array."""
    view = np.repeat(values.to_numpy(), 2, axis=-1)[..., ::2]
    view.flags.writeable = False
    return view


def _as_list(values):
    return values.to_numpy().tolist()


def _relabelled_rows(values):
    return values.set_axis(np.arange(len(values))[::-1] + 7)


def _nullable(values):
    return values.convert_dtypes()


CONTAINERS = {
    "array": Container(np.ascontiguousarray, np.asarray, has_names=False),
    "strided view": Container(_strided, _strided, has_names=False),
    "lists": Container(_as_list, _as_list, has_names=False),
    "sparse": Container(lambda X: sparse.csr_array(X.to_numpy()), np.asarray, has_names=False),
    "nullable pandas": Container(_nullable, _nullable, has_names=True),
    "polars": Container(pl.from_pandas, pl.from_pandas, has_names=True),
    "arrow table": Container(
        lambda X: pa.Table.from_pandas(X, preserve_index=False),
        lambda column: pa.chunked_array([pa.array(column)]),
        has_names=True,
    ),
    "arrow batch": Container(
        lambda X: pa.RecordBatch.from_pandas(X, preserve_index=False), pa.array, has_names=True
    ),
}

SPELLINGS = {
    "timestamps": lambda dates: dates.tz_localize("America/New_York"),
    "periods": lambda dates: dates.to_period("D"),
    "date objects": lambda dates: pd.Index(dates.date),
    "whole numbers": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "ISO text": lambda dates: dates.strftime("%Y-%m-%d"),
    "year first": lambda dates: dates.strftime("%Y/%m/%d"),
    "month first": lambda dates: dates.strftime("%m/%d/%Y"),
    "day first": lambda dates: dates.strftime("%d.%m.%Y"),
    "month names": lambda dates: dates.strftime("%d %b %Y"),
}

_OTHER_COLUMNS = {"predict": r"(?i)(feature names|columns).*(order|match|differ)"}
_NOT_IN_ORDER = {"dates": r"(?i)dates.*(order|oldest)"}
# A plain Pipeline hides the names from its last step. `walk_forward` may not refuse.
_NAMES_ARE_LOST = {"named arguments": r"'(c00|x)\d'"}

TRANSFORMATIONS = {
    "columns reordered": Transformation({"columns"}, {"columns": _rotated}),
    "columns reordered at predict": Transformation(
        {"predict"}, {"columns_at_predict": _rotated}, _OTHER_COLUMNS
    ),
    "numbered columns reordered at predict": Transformation(
        {"predict"}, {"names": _numbers_from_one, "columns_at_predict": _rotated}, _OTHER_COLUMNS
    ),
    "columns renamed": Transformation({"columns"}, {"names": _falling_names}),
    "columns numbered": Transformation(
        {"columns"},
        {"names": _numbers_from_one},
        {"named arguments": r"(?s)(?=.*position)(?=.*(name|label))"},
    ),
    "columns named by tuples": Transformation({"columns"}, {"names": _tuples}),
    "step that keeps names": Transformation({"step"}, {"step": FunctionTransformer()}),
    "step that drops names": Transformation({"step"}, {"step": SimpleImputer()}, _NAMES_ARE_LOST),
    "step that drops numbers": Transformation(
        {"step", "dates"}, {"step": SimpleImputer(), "names": _numbers_from_one}
    ),
    "classes renamed to text": Transformation({"classes"}, {"classes": _falling_text}),
    "classes renumbered": Transformation({"classes"}, {"classes": _falling_numbers}),
    "groups renamed to text": Transformation({"groups"}, {"groups": _falling_text}),
    "groups renumbered": Transformation({"groups"}, {"groups": _falling_numbers}),
    "wild rows": Transformation({"weights"}, {"wild_rows": True}),
    **{name: Transformation(set(), {"container": kind}) for name, kind in CONTAINERS.items()},
    "dask": Transformation({"dask"}, {"container": Container(_dask, _dask, has_names=False)}),
    "rows relabelled": Transformation(
        {"weights"}, {"container": Container(_relabelled_rows, _relabelled_rows, has_names=True)}
    ),
    **{
        f"dates as {name}": Transformation({"dates"}, {"dates": spelling})
        for name, spelling in SPELLINGS.items()
    },
    **{
        f"dates as {name}, newest first": Transformation(
            {"dates"}, {"dates": spelling, "date_order": np.flip}, _NOT_IN_ORDER
        )
        for name, spelling in SPELLINGS.items()
    },
    "dates as text, shuffled": Transformation(
        {"dates"}, {"dates": SPELLINGS["day first"], "date_order": _shuffled}, _NOT_IN_ORDER
    ),
}


def applicable(has):
    """Return the names of the transformations that concern a subject."""
    return [name for name, change in TRANSFORMATIONS.items() if change.needs <= has]


def all_at_once(has):
    """Return one transformation of each kind together. None of these may be refused."""
    names = [
        "columns reordered",
        "columns renamed",
        "step that keeps names",
        "classes renamed to text",
        "groups renamed to text",
        "wild rows",
        "dates as month first",
    ]
    parts = [TRANSFORMATIONS[name] for name in names if name in applicable(has)]
    return Transformation(set(), {k: v for part in parts for k, v in part.changes.items()})
