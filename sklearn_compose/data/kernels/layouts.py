"""The two loops over a tile of rows that each storage layout gives a kernel.

``score`` writes ``(row - centre) @ coef`` for each of ``rows``. ``accumulate`` adds
``slopes[k, r] * (row - centre)`` to ``jacobian[cells[r], k]``. Sparse layouts leave the
centre to the caller. Column-major layouts take consecutive rows only. Dense loops go four
rows or columns at a time, to share the loads of the other operands.
"""

from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.formula import compilable

#: Up to this many cells, a SIMD pass for each beats one pass that scatters.
FEW_CELLS = 8


@compilable
def fill_tile(
    tile: Any, first: np.uint64, rows: Indices, n_rows: int, lanes: int, height: int, start: int
) -> tuple[int, int, int]:
    """List the matrix rows of the tile that begins ``start`` rows into each lane.

    The block is ``rows``, or if that is empty, ``n_rows`` from ``first``. One tile past
    the lanes' end has the rows left over. Return its start, lanes, and rows in each.
    """
    lane_length = n_rows // lanes
    n_lanes = lanes
    count = min(height, lane_length - start)
    if count <= 0:
        n_lanes = 1
        count = n_rows % lanes
        start = lanes * lane_length
    for lane in range(n_lanes):
        at = np.uint64(start + lane * lane_length)
        slot = np.uint64(lane * count)
        for r in range(np.uint64(count)):
            tile[slot + r] = np.uint64(rows[at + r]) if len(rows) else first + at + r
    return start, n_lanes, count


@compilable
def score_rows(X: Any, rows: Indices, centre: Array, coef: Array, out: Array) -> None:
    quarter = np.uint64(len(rows) // 4)
    for ra in range(quarter):
        rb = ra + quarter
        rc = ra + quarter + quarter
        rd = ra + quarter + quarter + quarter
        a = rows[ra]
        b = rows[rb]
        c = rows[rc]
        d = rows[rd]
        sa = sb = sc = sd = 0.0
        for j in range(len(coef)):
            m = centre[j]
            w = coef[j]
            sa += (X[a, j] - m) * w
            sb += (X[b, j] - m) * w
            sc += (X[c, j] - m) * w
            sd += (X[d, j] - m) * w
        out[ra] = sa
        out[rb] = sb
        out[rc] = sc
        out[rd] = sd
    for r in range(len(rows) - len(rows) % 4, len(rows)):
        a = rows[r]
        sa = 0.0
        for j in range(len(coef)):
            sa += (X[a, j] - centre[j]) * coef[j]
        out[r] = sa


@compilable
def accumulate_rows(
    X: Any, rows: Indices, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    whole = len(rows) - len(rows) % 4 if len(jacobian) == 1 else 0
    quarter = np.uint64(whole // 4)
    n_moments = len(slopes)
    for k in range(0, n_moments, 2):
        k2 = min(k + 1, n_moments - 1)
        first = jacobian[0, k]
        second = jacobian[0, k2]
        paired = k2 > k
        for ra in range(quarter):
            rb = ra + quarter
            rc = ra + quarter + quarter
            rd = ra + quarter + quarter + quarter
            a = rows[ra]
            b = rows[rb]
            c = rows[rc]
            d = rows[rd]
            ga = slopes[k, ra]
            gb = slopes[k, rb]
            gc = slopes[k, rc]
            gd = slopes[k, rd]
            ha = slopes[k2, ra]
            hb = slopes[k2, rb]
            hc = slopes[k2, rc]
            hd = slopes[k2, rd]
            for j in range(len(centre)):
                m = centre[j]
                xa = X[a, j] - m
                xb = X[b, j] - m
                xc = X[c, j] - m
                xd = X[d, j] - m
                first[j] += ga * xa + gb * xb + gc * xc + gd * xd
                if paired:
                    second[j] += ha * xa + hb * xb + hc * xc + hd * xd
    for r in range(whole, len(rows)):
        a = rows[r]
        cell = cells[r]
        for k in range(n_moments):
            ga = slopes[k, r]
            for j in range(len(centre)):
                jacobian[cell, k, j] += ga * (X[a, j] - centre[j])


@compilable
def score_columns(XT: Any, rows: Indices, centre: Array, coef: Array, out: Array) -> None:
    first = rows[0]
    count = np.uint64(len(rows))
    for r in range(count):
        out[r] = 0.0
    whole = len(coef) - len(coef) % 4
    for j in range(0, whole, 4):
        ma = centre[j]
        mb = centre[j + 1]
        mc = centre[j + 2]
        md = centre[j + 3]
        wa = coef[j]
        wb = coef[j + 1]
        wc = coef[j + 2]
        wd = coef[j + 3]
        for r in range(count):
            i = first + r
            out[r] += (wa * (XT[j, i] - ma) + wb * (XT[j + 1, i] - mb)) + (
                wc * (XT[j + 2, i] - mc) + wd * (XT[j + 3, i] - md)
            )
    for j in range(whole, len(coef)):
        ma = centre[j]
        wa = coef[j]
        for r in range(count):
            out[r] += wa * (XT[j, first + r] - ma)


@compilable
def accumulate_columns(
    XT: Any, rows: Indices, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    first = rows[0]
    count = np.uint64(len(rows))
    whole = len(centre) - len(centre) % 4 if len(jacobian) == 1 else 0
    for j in range(0, whole, 4):
        ma = centre[j]
        mb = centre[j + 1]
        mc = centre[j + 2]
        md = centre[j + 3]
        for k in range(len(slopes)):
            sa = sb = sc = sd = 0.0
            for r in range(count):
                i = first + r
                slope = slopes[k, r]
                sa += slope * (XT[j, i] - ma)
                sb += slope * (XT[j + 1, i] - mb)
                sc += slope * (XT[j + 2, i] - mc)
                sd += slope * (XT[j + 3, i] - md)
            jacobian[0, k, j] += sa
            jacobian[0, k, j + 1] += sb
            jacobian[0, k, j + 2] += sc
            jacobian[0, k, j + 3] += sd
    for j in range(whole, len(centre)):
        ma = centre[j]
        for k in range(len(slopes)):
            if len(jacobian) > FEW_CELLS:
                for r in range(count):
                    jacobian[cells[r], k, j] += slopes[k, r] * (XT[j, first + r] - ma)
                continue
            for cell in range(len(jacobian)):
                sa = 0.0
                for r in range(count):
                    term = slopes[k, r] * (XT[j, first + r] - ma)
                    sa += term if cells[r] == np.uint32(cell) else 0.0
                jacobian[cell, k, j] += sa


@compilable
def score_sparse(X: Any, rows: Indices, centre: Array, coef: Array, out: Array) -> None:
    data, columns, pointers = X
    for r in range(len(rows)):
        total = 0.0
        for entry in range(pointers[rows[r]], pointers[rows[r] + np.uint64(1)]):
            total += data[entry] * coef[columns[entry]]
        out[r] = total


@compilable
def accumulate_sparse(
    X: Any, rows: Indices, centre: Array, slopes: Array, cells: Any, jacobian: Array
) -> None:
    data, columns, pointers = X
    for r in range(len(rows)):
        cell = cells[r]
        for k in range(len(slopes)):
            slope = slopes[k, r]
            if slope == 0:
                continue
            for entry in range(pointers[rows[r]], pointers[rows[r] + np.uint64(1)]):
                jacobian[cell, k, columns[entry]] += slope * data[entry]
