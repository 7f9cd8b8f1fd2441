"""Keeping each row of X with its own target, weight and group."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain, islice
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import sklearn
from scipy import sparse

from sklearn_compose._typing import Mask
from sklearn_compose._unstable import unordered_shuffles
from sklearn_compose._warnings import warn
from sklearn_compose.data import chunks
from sklearn_compose.data.chunks import Chunks, in_chunks
from sklearn_compose.inputs.columns import batch_as_table, is_frame, to_array, to_numbers
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.targets import check_weights

#: These have an entry for each row. Any other parameter is cut only if it is as long as X.
_COLUMNS = ("y", "y_pred", "groups", "risk_groups", "sensitive_features", "sample_weight")


def pair_rows(
    X: Any, convert: Callable[[Any], Any], lead: str = "X", *, keep: bool = False, **columns: Any
) -> list[Any]:
    """Return ``convert(X)``, and each of the columns as an array with as many rows.

    ``lead`` is the name of X in messages. For a Dask X, the lazy inputs are computed in one
    graph and returned as `Chunks` with the same edges. They stay in a cluster's memory.
    Without one they are computed again for each pass, unless ``keep`` is set or that would
    change their order.
    """
    if columns.get("y", ()) is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = {lead: X} | {name: values for name, values in columns.items() if values is not None}
    if isinstance(given.get("sample_weight"), Real):  # one weight for all rows
        del given["sample_weight"]
    lazy = {name: chunks.row_chunks(values) for name, values in given.items() if is_lazy(values)}
    converters = {name: partial(to_array, name=name) for name in given} | {lead: convert}
    found = {name: converters[name](given[name]) for name in given if name not in lazy}
    orders: dict[str, tuple[int, int]] = {}
    if lazy:
        keep |= _share_a_shuffle(list(given), lazy) or lead not in lazy
        computed, orders = _compute_together(lazy, converters, keep)
        found |= computed

    rows = found.pop(lead)
    if lead in lazy and not len(rows):
        raise ValueError(f"{lead} has no rows.")
    for name, values in found.items():
        check_length(name, values, rows.shape[0], lead)
        found[name] = in_chunks(rows).align(values)
    check_order(given, orders)
    return [rows, *(found.get(name, values) for name, values in columns.items())]


def drop_zero_weights(
    X: Any, params: dict[str, Any], weights: str = "sample_weight", lead: str = "X"
) -> tuple[Any, dict[str, Any], Mask | None]:
    """Return X and its parameters without the rows of zero weight, and a mask of those kept.

    No split, step or score can then depend on those rows. ``weights`` is the key of the weights in
    ``params``. The mask is None if nothing is dropped, which is always so for a Dask X.
    """
    given = params.get(weights)
    if given is None or isinstance(given, Real) or is_lazy(X):
        return X, params, None
    values = to_array(indexable_column(given), "sample_weight")
    kept = to_numbers(values, "sample_weight") != 0
    if kept.all():
        return X, params, None
    check_weights(values, len(values))
    X, params = indexable_inputs(X, params, lead)
    for name, column in params.items():
        if column is not None and (name == weights or name.rpartition("__")[2] in _COLUMNS):
            check_length(name, column, n_rows(X), lead)
    return take_rows(X, kept), take_params(params, kept, len(kept)), kept


def check_length(name: str, values: Any, length: int, lead: str = "X") -> None:
    """Require an entry for each of the ``length`` rows of X."""
    if not _has_rows(values):
        raise ValueError(f"{name} must have an entry for each row; got a {type(values).__name__}.")
    if n_rows(values) != length:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: {lead} has "
            f"{length} rows, but {name} has {n_rows(values)}."
        )


def check_order(given: dict[str, Any], lazy_orders: dict[str, Any] | None = None) -> None:
    """Warn of a pandas index that has the first one's labels in another order."""
    orders = dict(lazy_orders or {})
    indexes = {name: index for name in given if (index := _index(given[name])) is not None}
    if orders or not all(index.equals(next(iter(indexes.values()))) for index in indexes.values()):
        orders |= {name: _joined_order([(0, _order(given[name]))]) for name in indexes}
    if not orders:
        return
    first, *others = [name for name in given if name in orders]
    moved = [k for k in others if orders[k][0] == orders[first][0] and orders[k] != orders[first]]
    if moved:
        warn(
            f"The index of {' and '.join(moved)} has the labels of {first}'s, but in another "
            f"order. Rows are paired by position; to pair them by label, use .loc[{first}.index]."
        )


def indexable_inputs(X: Any, params: Mapping[str, Any], lead: str = "X") -> tuple[Any, dict]:
    """Return X and its parameters in forms whose rows can be selected, and check their order."""
    X = indexable_rows(X)
    params = {name: indexable_column(value) for name, value in params.items()}
    check_order({lead: X, **params})
    return X, params


def indexable_rows(X: Any) -> Any:
    """Return whatever another estimator takes as X, in a form whose rows can be selected."""
    if is_lazy(X):
        raise ValueError("X is a Dask collection, whose rows cannot be handed on; compute it.")
    X = batch_as_table(X)
    X = X if is_frame(X, "X") or _is_indexable(X) else np.asarray(X)
    if getattr(X, "shape", None) == ():
        raise ValueError(f"X must have rows; got {X!r}.")
    return X


def indexable_column(values: Any) -> Any:
    """Return y, or any parameter of a fit, in memory and with rows that can be selected."""
    values = values.compute() if is_lazy(values) else batch_as_table(values)
    array_like = hasattr(values, "__array__") or isinstance(values, memoryview)
    if array_like and not _is_indexable(values):
        return np.asarray(values)
    return values


def for_cross_validation(values: Any) -> Any:
    """Return a table or column whose rows scikit-learn can select. Before 1.7 it knows no Arrow."""
    if not _is_arrow(values) or not sklearn.__version__.startswith("1.6."):
        return values
    return values.to_pandas() if is_frame(values, "X") else np.asarray(values)


def n_rows(values: Any) -> int:
    return values.shape[0] if hasattr(values, "shape") else len(values)


def take_params(params: dict[str, Any], rows: np.ndarray, length: int) -> dict[str, Any]:
    """Select rows from those of a fit's parameters that are of this length."""
    params = {name: indexable_column(value) for name, value in params.items()}
    return {
        name: take_rows(value, rows) if _has_rows(value) and n_rows(value) == length else value
        for name, value in params.items()
    }


def take_rows(values: Any, rows: np.ndarray) -> Any:
    """Select rows by a mask or by position, and keep the kind of container."""
    if values is None or (rows.dtype == bool and rows.all()):
        return values
    if not in_chunks(values).local:
        return values.take(rows)
    positions = np.flatnonzero(rows) if rows.dtype == bool else rows
    if isinstance(values, list | tuple):
        return [values[position] for position in positions]
    if sparse.issparse(values):
        return values.tocsr()[positions]
    if hasattr(values, "iloc"):
        return values.iloc[positions]
    if nw.dependencies.is_into_dataframe(values) or nw.dependencies.is_into_series(values):
        return nw.from_native(values, allow_series=True)[positions].to_native()
    if _is_arrow(values):
        return values.take(positions)
    return (values if _is_indexable(values) else np.asarray(values))[positions]


def _has_rows(values: Any) -> bool:
    sized = getattr(values, "shape", hasattr(values, "__len__"))
    return bool(sized) and not isinstance(values, str | Mapping)


def _is_arrow(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] == "pyarrow"


def _is_indexable(values: Any) -> bool:
    """Whether `take_rows` can select rows and keep the container."""
    plain = isinstance(values, list | tuple | np.generic)
    if plain or sparse.issparse(values) or _is_arrow(values):
        return True
    shaped = hasattr(values, "shape") and hasattr(values, "__getitem__")
    return shaped and not isinstance(values, memoryview)


def _share_a_shuffle(names: list[str], lazy: dict[str, list[Any]]) -> bool:
    """Whether the inputs come from a shuffle whose order differs in each computation.

    Inputs that do not all come from the same one cannot be paired, and are refused.
    """
    steps = {name: unordered_shuffles(lazy[name]) if name in lazy else set() for name in names}
    for name in names:
        if steps[name] != steps[names[0]]:
            raise ValueError(
                f"The rows of {names[0]} and {name} cannot be paired: one has been shuffled, as "
                "in a merge or set_index, whose order differs in each computation, and the other "
                "does not share it. Pass columns of one Dask DataFrame, or persist that first."
            )
    return bool(steps[names[0]])


def _compute_together(
    lazy: dict[str, list[Any]], converters: dict[str, Any], keep: bool
) -> tuple[dict[str, Chunks], dict[str, tuple[int, int]]]:
    """Convert every chunk in one graph, and return them with the order of each index."""
    reads = [chunks.submit(partial(_read, converters[name]), lazy[name]) for name in lazy]
    kept = chunks.persist(list(chain(*reads)), here=keep)
    every_piece = (pair[0] for pair in kept)
    summaries = iter(chunks.compute([p[1] for p in kept]))
    found = {}
    orders = {}
    for name, given in lazy.items():
        pieces = list(islice(every_piece, len(given)))
        shapes, prints, index_orders = zip(*islice(summaries, len(given)), strict=True)
        found[name] = Chunks.of(chunks.submit(chunks.unchanged, pieces, prints), shapes)
        starts = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()
        if None not in index_orders:
            orders[name] = _joined_order(list(zip(starts, index_orders, strict=False)))
    return found, orders


def _read(convert: Callable[[Any], Any], chunk: Any) -> tuple[Any, tuple[Any, ...]]:
    piece = convert(chunk) if chunk.shape[0] else np.empty(0)
    return piece, (piece.shape, chunks.fingerprint(piece), _order(chunk))


def _index(values: Any) -> Any:
    pandas = nw.dependencies.get_pandas()
    indexed = pandas and isinstance(values, pandas.DataFrame | pandas.Series)
    return values.index if indexed else None


def _order(values: Any) -> tuple[int, int] | None:
    """Return ``sum(h_i)`` and ``sum(i * h_i)``, with ``h_i`` the hash of an index's i-th label.

    Two indexes that agree in the first and not in the second have the same labels in another order.
    """
    index = _index(values)
    if index is None:
        return None
    hashes = nw.dependencies.get_pandas().util.hash_pandas_object(index).to_numpy()
    return int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64))


def _joined_order(runs: list[tuple[int, Any]]) -> tuple[int, int]:
    """Return `_order` of an index, from the first row and the `_order` of each of its runs."""
    labels = sum(total for _, (total, _) in runs)
    positions = sum(start * total + placed for start, (total, placed) in runs)
    return labels % 2**64, positions % 2**64
