"""Tables whose raw columns hide a direction from an approximate Hessian.

Nearly equal columns hide their difference. A missing-value code hides its column's other values.
"""

from typing import NamedTuple

import numpy as np

_YEAR, _NOW = 3.15e7, 1.7e9  # in seconds
CODES = (99999999.0, 99999999.0, -99999999.0, 999999.0, -9999.0, 9999999999.0)


class RawTable(NamedTuple):
    X: np.ndarray
    #: Numbers, or classes from 0.
    y: np.ndarray
    #: X with each code replaced by a value that is only unusual.
    mild: np.ndarray
    flaws: list[str]


def raw_table(
    rng: np.random.Generator, n_rows: int, width: int, n_classes: int = 0, density: float = 1.0
) -> RawTable:
    """Return a table with one to three flaws at random positions. No classes means regression."""
    latent = rng.standard_normal((n_rows, width))
    if density < 1:
        latent *= rng.random(latent.shape) < density
    flaws = [str(flaw) for flaw in rng.choice(list(_FLAWS), rng.choice([1, 1, 2, 3]))]
    return _flawed(rng, latent, flaws, n_classes, density)


def sparse_table(
    rng: np.random.Generator, n_rows: int, width: int, n_classes: int, kind: str
) -> RawTable:
    """Return "one-hot" columns, "tf-idf", or the "counts" of rows that differ much in length.

    Half of the tables have a flaw, in three dense columns.
    """
    flaws = [str(rng.choice(list(_FLAWS)))] * (rng.random() < 0.5)
    if kind == "one-hot":
        sizes = width - 9 - 3 * len(flaws), 6, 3
        chances = [rng.dirichlet(np.ones(size)) for size in sizes]
        parts = [np.eye(len(p))[rng.choice(len(p), n_rows, p=p)] for p in chances]
        latent = np.hstack([np.zeros((n_rows, 3 * len(flaws))), *parts])
    else:
        lengths = rng.lognormal(0, 1.2, (n_rows, 1))
        latent = rng.poisson(lengths / np.arange(1, width + 1)).astype(float)
    if kind == "tf-idf":
        latent /= np.maximum(np.linalg.norm(latent, axis=1, keepdims=True), 1)
    places = np.arange(3 * len(flaws))
    table = _flawed(rng, latent, flaws, n_classes, np.mean(latent**2), places)
    return table._replace(flaws=[kind, *flaws])


def _flawed(rng, latent, flaws, n_classes, mean_square, places=None):
    n_rows, width = latent.shape
    places = rng.permutation(width) if places is None else places
    places = places[: 3 * len(flaws)].reshape(-1, 3)
    latent[:, places.ravel()] = rng.standard_normal((n_rows, places.size))

    coef = rng.standard_normal((width, max(n_classes, 1))) / np.sqrt(mean_square * width)
    coef[places.ravel()] = rng.standard_normal((places.size, 1)) * np.linspace(1, -1, coef.shape[1])
    coef[places.ravel()] *= rng.choice([1, 1, 0.03])  # a weak signal hides a small gap
    scores = latent @ coef
    if n_classes:
        y = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
        y = np.unique(y, return_inverse=True)[1]
    else:
        y = scores[:, 0] + rng.standard_normal(n_rows)

    X, mild = latent.copy(), latent.copy()
    for flaw, columns in zip(flaws, places, strict=True):
        X[:, columns], mild[:, columns] = _FLAWS[flaw](rng, latent[:, columns], y)
    return RawTable(X, y, mild, flaws)


def _times(rng, columns, y):
    """Start and end times over a year, in seconds or finer units."""
    start = _NOW + _YEAR * (0.5 + columns[:, 0] / 4)
    duration = 10 ** rng.uniform(-1.5, 3) * (4 + columns[:, 1])
    unit = rng.choice([1, 1, 1e3, 1e9])
    table = np.column_stack([unit * start, unit * (start + duration), columns[:, 2]])
    return table, table


def _total(rng, columns, y):
    """Two large amounts, and their total with a small fee."""
    amounts = 10 ** rng.uniform(3, 8) * np.exp(columns[:, :2] / 2)
    table = np.column_stack([amounts, amounts.sum(axis=1) + 4 + columns[:, 2]])
    return table, table


def _codes(rng, columns, y):
    """One code in up to three columns of the same rows, which may depend on the target."""
    eligible = np.ones(len(y), bool)
    if y.dtype.kind == "i":
        eligible = np.isin(y, rng.choice(y.max() + 1, rng.choice([1, 1, 2, 50])))
    rows = eligible & (rng.random(len(y)) < rng.choice([0, 0.003, 0.03, 0.3]))
    rows[rng.choice(np.flatnonzero(eligible))] = True
    cells = np.ix_(rows, range(rng.choice([1, 1, 2, 3])))
    coded, mild, code = columns.copy(), columns.copy(), rng.choice(CODES)
    coded[cells], mild[cells] = code, 30 * np.sign(code)
    return coded, mild


_FLAWS = {"times": _times, "total": _total, "codes": _codes, "more codes": _codes}
