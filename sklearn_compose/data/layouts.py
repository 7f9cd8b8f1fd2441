"""The two loops over a tile of rows that each storage layout gives a kernel.

``score`` writes ``(row - centre) @ coef`` for each of ``rows``. ``accumulate`` adds
``slopes[k, r] * (row - centre)`` to ``jacobian[cells[r], k]``. Sparse layouts leave the
centre to the caller. Rows go four at a time, to share the loads of the other operands.
"""

from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.formula import compilable


@compilable
def score_rows(X: Any, rows: Indices, run: bool, centre: Array, coef: Array, out: Array) -> None:
    whole = len(rows) - len(rows) % 4
    for r in range(0, whole, 4):
        a, b, c, d = rows[r], rows[r + 1], rows[r + 2], rows[r + 3]
        sa = sb = sc = sd = 0.0
        for j in range(len(coef)):
            sa += (X[a, j] - centre[j]) * coef[j]
            sb += (X[b, j] - centre[j]) * coef[j]
            sc += (X[c, j] - centre[j]) * coef[j]
            sd += (X[d, j] - centre[j]) * coef[j]
        out[r], out[r + 1], out[r + 2], out[r + 3] = sa, sb, sc, sd
    for r in range(whole, len(rows)):
        a, sa = rows[r], 0.0
        for j in range(len(coef)):
            sa += (X[a, j] - centre[j]) * coef[j]
        out[r] = sa


@compilable
def accumulate_rows(
    X: Any, rows: Indices, run: bool, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    whole = len(rows) - len(rows) % 4 if len(jacobian) == 1 else 0
    for r in range(0, whole, 4):
        a, b, c, d = rows[r], rows[r + 1], rows[r + 2], rows[r + 3]
        for k in range(len(slopes)):
            ga, gb, gc, gd = slopes[k, r], slopes[k, r + 1], slopes[k, r + 2], slopes[k, r + 3]
            for j in range(len(centre)):
                m = centre[j]
                jacobian[0, k, j] += (ga * (X[a, j] - m) + gb * (X[b, j] - m)) + (
                    gc * (X[c, j] - m) + gd * (X[d, j] - m)
                )
    for r in range(whole, len(rows)):
        a, cell = rows[r], cells[r]
        for k in range(len(slopes)):
            ga = slopes[k, r]
            for j in range(len(centre)):
                jacobian[cell, k, j] += ga * (X[a, j] - centre[j])


@compilable
def score_columns(
    XT: Any, rows: Indices, run: bool, centre: Array, coef: Array, out: Array
) -> None:
    first, count = rows[0], np.uint64(len(rows))
    for r in range(count):
        out[r] = 0.0
    whole = len(coef) - len(coef) % 4 if run else 0
    for j in range(0, whole, 4):
        ma, mb, mc, md = centre[j], centre[j + 1], centre[j + 2], centre[j + 3]
        wa, wb, wc, wd = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
        for r in range(count):
            i = first + r
            out[r] += (wa * (XT[j, i] - ma) + wb * (XT[j + 1, i] - mb)) + (
                wc * (XT[j + 2, i] - mc) + wd * (XT[j + 3, i] - md)
            )
    for j in range(whole, len(coef)):
        ma, wa = centre[j], coef[j]
        for r in range(count):
            out[r] += wa * (XT[j, rows[r]] - ma)


@compilable
def accumulate_columns(
    XT: Any, rows: Indices, run: bool, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    first, count = rows[0], np.uint64(len(rows))
    for j in range(len(centre)):
        m = centre[j]
        for k in range(len(slopes)):
            total = 0.0
            if len(jacobian) > 1:
                for r in range(count):
                    jacobian[cells[r], k, j] += slopes[k, r] * (XT[j, rows[r]] - m)
            elif run:
                for r in range(count):
                    total += slopes[k, r] * (XT[j, first + r] - m)
            else:
                for r in range(count):
                    total += slopes[k, r] * (XT[j, rows[r]] - m)
            jacobian[0, k, j] += total


@compilable
def score_sparse(X: Any, rows: Indices, run: bool, centre: Array, coef: Array, out: Array) -> None:
    data, columns, pointers = X
    for r in range(len(rows)):
        total = 0.0
        for entry in range(pointers[rows[r]], pointers[rows[r] + np.uint64(1)]):
            total += data[entry] * coef[columns[entry]]
        out[r] = total


@compilable
def accumulate_sparse(
    X: Any, rows: Indices, run: bool, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    data, columns, pointers = X
    for r in range(len(rows)):
        cell = cells[r]
        for k in range(len(slopes)):
            slope = slopes[k, r]
            for entry in range(pointers[rows[r]], pointers[rows[r] + np.uint64(1)]):
                jacobian[cell, k, columns[entry]] += slope * data[entry]
