"""Tables of returns: their gaps, and warnings for what cannot be a return.

No warning stops a fit, which takes returns in any unit.
"""

import re
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.data.table import Table
from sklearn_compose.inputs.features import abridged, as_matrix

_INSPECTED_ROWS = 256  # are enough to tell prices from returns
_FIRST_ROWS = 64  # span some months of daily dates
_INSPECTED_VALUES = 2000  # are enough to tell the unit, and `_MOST_CODES` is a count among them
_MOST_NAMED = 5
#: What a column of dates or row numbers is called, and what an asset may be called too.
_DATE_NAME = re.compile(r"dates?|datetime|timestamp|unnamed: 0")
_COUNTER_NAME = re.compile(
    r".*(date|time).*|dt|ts|as_?of|period|day|week|month|year|index|level_0|row|id"
)
#: The changes of dates such as 20200131 are this share of a return at most, on average. At a
#: month's end they are this many times their usual size.
_TINY = 1e-3
_SPIKE = 50
#: A share of the dates, a little below that of the ends of months.
_MONTH_ENDS = 0.025
#: Steps between dates are whole numbers up to this: 97 to 103 from one month's end to the next.
_LONGEST_STEP = 128
_COMPARED_STEPS = 24  # no returns have so many whole ratios by chance
#: The absolute error of a change, which may be a difference of two logarithms of about 20.
_CHANGE_ERROR = 1e-14
_WHOLE_SHARE = 0.75  # of the ratios, since each row that was dropped spoils one
#: Missing-value codes, such as 99, -99.99 or -999, are at least so large, and this few.
_LEAST_CODE = 60.0
_MOST_CODES = 8
#: Returns whose median size is above this are in per cent. Monthly fractions have about 0.05.
_PER_CENT_SIZE = 0.1
#: The least and the most that a return can be. No asset loses more than all, and a gain of 9,000%
#: in one period is a code. In per cent, the usual codes are -99, -99.99, -999 and 999.
FRACTIONS = (-1.0, 90.0)
_PER_CENT = (-98.0, 900.0)


def dense_returns(table: Any) -> Array:
    """Return a table in memory as a dense array of floats."""
    return _dense(as_matrix(table))


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def mean_returns(matrix: Matrix, weights: Any) -> Array:
    """Return ``weights @ matrix``, each asset's mean return for weights that sum to 1."""
    parts = in_chunks(matrix).map(lambda piece, own: np.ascontiguousarray(own) @ piece, weights)
    return np.sum(parts, axis=0)


def zero_for_missing(matrix: Matrix) -> Matrix:
    """Return the matrix with 0 in place of NaN. It is copied only if it has any."""

    def fill(piece: Matrix) -> Matrix:
        dense = _dense(piece)
        missing = np.isnan(dense)
        return np.where(missing, 0, dense) if missing.any() else piece

    return in_chunks(matrix).apply(fill)


def without_gaps(matrix: Matrix, weights: Any) -> tuple[Matrix, Array, Mask]:
    """Give no weight to dates with no return, and mark the assets that miss any other date."""

    def find(piece: Matrix, weights: Array) -> tuple[Array, Mask]:
        missing = np.isnan(_dense(piece))
        weights = weights * ~missing.all(axis=1)
        return weights, np.asarray(missing[weights > 0].any(axis=0))

    weight_parts, gaps = zip(*in_chunks(matrix).map(find, weights), strict=True)
    kept = np.concatenate(weight_parts)
    excluded = np.any(gaps, axis=0)
    if excluded.all() or not kept.any():
        raise ValueError(
            'Every asset of X has a missing return, so missing="exclude" leaves none. '
            "Fill short gaps, or use fewer dates."
        )
    return zero_for_missing(matrix), kept / kept.sum(), excluded


def has_returns(table: Any) -> Mask:
    """Mark the dates of a table in memory that have any return."""
    return np.asarray(~np.isnan(dense_returns(table)).all(axis=1))


def warn_unless_returns(returns: Table | Array, names: list[str]) -> None:
    """Warn of prices, of dates or row numbers, and of codes. ``names`` are as they are printed."""
    spread, first, least, most = _summaries(returns)
    if not _warn_of_prices(spread, names):
        _warn_of_counters(first, names)
        _warn_of_codes(spread, least, most, names)


def warn_of_scored_codes(returns: Array, names: list[str]) -> None:
    """Warn of codes alone. The dates of a test may be too few to show prices or counts."""
    spread, _, least, most = _summaries(returns)
    _warn_of_codes(spread, least, most, names)


def _summaries(returns: Table | Array) -> tuple[Array, Array, Array, Array]:
    """Return some evenly spaced rows, the first rows, and each column's least and greatest entry.

    The extremes are exact only where they lie outside `FRACTIONS`. An array is one that no fit has
    seen as it is, so it may have missing values.
    """
    n_rows = returns.n_rows if isinstance(returns, Table) else len(returns)
    stride = n_rows // _INSPECTED_ROWS + 1

    def summarise(rows: Matrix) -> list[Array]:
        # The extremes of a whole block take a fifth of the time of those of its columns.
        is_in_range = FRACTIONS[0] <= rows.min() and rows.max() <= FRACTIONS[1]
        searched = rows[:1] if is_in_range else rows
        parts = rows[::stride], rows[:_FIRST_ROWS], searched.min(axis=0), searched.max(axis=0)
        return [np.array(_dense(part), ndmin=2) for part in parts]

    if isinstance(returns, Table):
        blocks = returns.map(lambda block: summarise(block.stored()))
    else:
        blocks = [summarise(np.where(np.isfinite(returns), returns, 0.0))]
    spread, first, minima, maxima = zip(*blocks, strict=True)
    least = np.vstack(minima).min(axis=0)
    most = np.vstack(maxima).max(axis=0)
    return np.vstack(spread), max(first, key=len), least, most


def _named(names: list[str], columns: Mask) -> str:
    return abridged([names[k] for k in np.flatnonzero(columns)], _MOST_NAMED)


def _warn_of_prices(rows: Array, names: list[str]) -> bool:
    """Warn of columns that never lose, and gain more than returns in any unit would."""
    if len(rows) < 3:
        return False
    least = rows.min(axis=0)
    most = rows.max(axis=0)
    losing = (rows < 0).any(axis=0)
    # Half a unit a date is no return, unless the columns that do lose are in per cent.
    usual_size = np.abs(rows[:, losing]).mean() if losing.any() else 0
    large = rows.mean(axis=0) > max(0.5, usual_size)
    # A few returns can all be gains by chance, but they would not also be nearly equal.
    steady = (least > most / 2) | (len(rows) >= 12 + np.log2(len(names)))
    odd = ~losing & large & steady
    if (least > 0).all() and len(rows) >= 8:
        finding = "Every value in X is positive, so these look like prices"
    elif odd.any():
        finding = f"These columns of X look like prices or dates, not returns: {_named(names, odd)}"
    else:
        return False
    warn(
        f"{finding}. MeanVariancePortfolio takes returns, such as prices.pct_change().dropna(), "
        "with any dates in the index."
    )
    return True


def _warn_of_counters(rows: Array, names: list[str]) -> None:
    """Warn of the changes of dates or row numbers, which look like an asset that never loses."""
    words = [name.strip("'\"").lower() for name in names]
    odd = np.array([bool(_DATE_NAME.fullmatch(word)) for word in words])
    is_monotone = (rows >= 0).all(axis=0) != (rows <= 0).all(axis=0)
    typical = np.abs(rows).mean()
    for column in np.flatnonzero(is_monotone & ~odd):
        is_named = bool(_COUNTER_NAME.fullmatch(words[column]))
        odd[column] = is_named or _is_count(rows[:, column].astype(float), typical)
    if odd.any():
        warn(
            "These columns of X look like dates or row numbers that went through pct_change(), not "
            f"returns: {_named(names, odd)}. They would be bought as assets with no risk. Move "
            "them to the index first, as read_csv(..., index_col=0) does.",
            cause="changes of dates",
        )


def _is_count(column: Array, typical: float) -> bool:
    """Whether a column that never changes sign has the changes of a count, in any usual form."""
    sizes = np.abs(column)
    is_spiky = sizes.max() > _SPIKE * np.quantile(sizes, 0.75)
    is_regular = np.mean(sizes > 0) > _MONTH_ENDS  # rounding leaves only the spikes
    if sizes.mean() < _TINY * typical and is_spiky and is_regular:
        return True
    changes = column[column != 0][: _COMPARED_STEPS + 1]
    return any(map(_has_whole_steps, [changes, changes / 100, np.expm1(changes.clip(max=1))]))


def _has_whole_steps(changes: Array) -> bool:
    """Whether some relative changes are those of a count, which moves by whole numbers.

    One step over the last is ``r[t] * (1 + r[t - 1]) / r[t - 1]``. For a count that is a ratio of
    small whole numbers, to the last digit. Interest compounds, so for cash it is not.
    """
    before = changes[:-1]
    after = changes[1:]
    if len(before) < 3 or not np.ptp(changes):
        return False
    ratios = np.abs(after * (1 + before) / before).clip(_CHANGE_ERROR)
    multiples = np.outer(np.maximum(ratios, 1 / ratios), np.arange(1, _LONGEST_STEP + 1))
    errors = _CHANGE_ERROR * (1 + 1 / np.abs(before) + 1 / np.abs(after))
    is_whole = np.abs(multiples - multiples.round()) <= errors[:, None] * multiples
    # A steady rate of 1% has a ratio of 101 / 100, whereas a count's steady steps have 1.
    is_whole = np.where(before == after, is_whole[:, 0], is_whole.any(axis=1))
    return bool(np.mean(is_whole) >= _WHOLE_SHARE)


def _warn_of_codes(rows: Array, least: Array, most: Array, names: list[str]) -> None:
    """Warn of entries outside the range of returns, in the unit that the others are in."""
    some = rows.flat[np.linspace(0, rows.size - 1, _INSPECTED_VALUES).astype(np.intp)]
    sizes = np.unique(np.abs(some[some != 0]))  # so that a code counts once, however common
    if np.count_nonzero(sizes >= _LEAST_CODE) > _MOST_CODES:
        return  # basis points or amounts of money, which have no limits
    is_per_cent = sizes.size and np.median(sizes) > _PER_CENT_SIZE
    lowest, highest = _PER_CENT if is_per_cent else FRACTIONS
    odd = (least < lowest) | (most > highest)
    if odd.any():
        column = odd.argmax()
        value = least[column] if least[column] < lowest else most[column]
        warn(
            f"These columns of X have values that cannot be returns, such as {value:g}: "
            f"{_named(names, odd)}. If that is a code for a missing value, replace it with NaN and "
            'fill the gaps, or set missing="exclude". No simple return is below -100%.',
            cause="impossible returns",
        )
