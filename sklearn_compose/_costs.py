"""The price of work and of memory. These decide how fast a fit is, and how far a search goes.

Work is counted in entries of X read in turn.
"""

import math

SMALL_ENTRIES = 2**20  # below this, NumPy on a copy beats kernels and threads
TILE_ENTRIES = 2**16  # stay in the L2 cache
PRODUCT_ENTRIES = 2**19  # of X in one matrix product: larger, to spread the cost of a call
FEW_POINTS = 2  # up to so many, a fused sweep for each beats matrix products for all
ROW_OVERHEAD = 16  # what a row's formula costs
BLOCK_WORK = 2**19  # the least that repays a hand-over to another thread
MAX_BLOCKS = 16  # enough to balance the threads
MAX_BLOCK_ROWS = 2**17  # more blocks than that are made to keep temporaries small
MAX_RUNS = 4  # of consecutive rows that are read in place: a fold has two, and each adds blocks
GRAM_WORK = 1e7  # multiplications in a Gram matrix that repay a second thread
GATHER_SHARE = 6  # more than one row in so many reads every cache line of a column anyway
GATHER_WORK = 2**17  # the least copy that repays a thread

KERNEL_PRICE = 4e9  # swept in NumPy, loses the few seconds that a kernel takes to compile
LEAST_SWEEPS = 4  # in any fit
FITS_TO_COME = 50  # for each that a process has made, as in a search or a benchmark

SMALL_GRAM_ORDER = 400  # a square array of this order takes about a megabyte
ONE_GRAM_WIDTH = 40  # up to this, one exact Gram matrix costs less than a sampled fit
SMALL_MULTINOMIAL_ORDER = 1500  # higher, since its products cost a pass for each class
MAX_GRAM_ORDER = 4096  # no larger square array is ever formed
STACKED_GRAM_ORDER = 256  # up to this, every block's Gram matrix may be held at once
MAX_GROUP_GRADIENTS = 10**8  # entries in all groups' gradients, of which a fit holds several sets
CERTIFICATE_WORK = 1e9  # multiplications, for the Gram matrix that proves an optimum global
SEARCH_WORK = 5e7  # multiplications in one step of the search of a small table's wells
THRESHOLD_TOTALS = 2**16  # one for each cell, at each threshold that a fair model tries
_REPAIR_WORK = 3e6  # in one pass for each of the repairs of a fair model
_CLOUD_ENTRIES, _CLOUDS = 2**18, 6  # scores in a cloud of candidate models, and clouds in all
_CLOUD_POINTS = 16, 128  # the fewest that are a search, and as many as find anything
_SMALL_GRAM_WORK = 2e9  # multiplications that take less than a few conjugate-gradient solves
_GRAM_SPEEDUP = 5000  # multiplications in BLAS, for each stored entry in an iterative solve
_ELIMINATED_ORDER = 3000  # whose factor takes a quarter of a second
_ELIMINATED_ROW = 40  # entries, whose outer product costs as much as a hundred passes
_SMALL_ROOT = 2**22  # entries of a dense copy that are affordable for any table
_ROOT_GROWTH = 4  # times the stored entries, for a larger one

_NARROW, _SHORT = 12, 200_000  # on such a table a full Hessian costs less than sampling
_JUMP = 2  # a scattered row over one read in turn
_DRAW = 200  # drawing a row and its vectors
_COLUMN_JUMP = 4  # more in a column-major table, where each entry is a cache miss
SAMPLE_SHARE = 3  # a sample of more than one row in so many saves nothing
_HESSIAN_ROWS = 10, 50  # for each unknown: a condition number near 4, and near 1.7
_GRAM_ROW_RATE = 6  # columns of a row's outer product that cost one entry of a sweep
_MIN_SAMPLE = 4000  # rows that cost less than the Python around them
_EDGE_ROWS, _SMOOTH_ROWS = 12, 20  # for each unknown, with which a model gains one digit
_EPOCH_SHARE = 0.6  # of a snapshot: past this, a new snapshot beats more draws
_DRAWS = 32, 1e4  # for each unit of noise: the fewest that help, and the most
_DRAW_MARGIN = 1.5  # against missing tol narrowly, which costs a whole epoch
_FREE_DRAWS, _FREE_SHARE = (
    8000,
    6,
)  # so many, or one row in so many, cost less than an epoch's set-up


def is_large(n_rows: int, row_entries: float) -> bool:
    """Whether a table repays compiled kernels and threads."""
    return n_rows * (row_entries + ROW_OVERHEAD) > SMALL_ENTRIES


def gram_fits(order: int, stored: float, small: int = SMALL_GRAM_ORDER) -> bool:
    """Whether a square array is small, or no larger than the table."""
    return order <= small or (order <= MAX_GRAM_ORDER and order**2 <= stored)


def can_be_levelled(n_groups: int, n_unknowns: int) -> bool:
    """Whether groups are few enough for a model to equalise, and for a square array of them."""
    return n_groups <= min(2 * n_unknowns + ONE_GRAM_WIDTH, SMALL_GRAM_ORDER)


def gram_pays(order: int, n_rows: int, row_entries: float) -> bool:
    """Whether a Gram matrix, which is made from dense tiles, beats iterating on sparse rows."""
    return order**2 <= _GRAM_SPEEDUP * row_entries + _SMALL_GRAM_WORK / n_rows


def elimination_pays(order: int, row_entries: float) -> bool:
    """Whether sparse products and a factor of this order beat hundreds of sparse passes."""
    return order <= _ELIMINATED_ORDER and row_entries <= _ELIMINATED_ROW


def root_fits(rank: int, order: int, stored: float) -> bool:
    """Whether a dense copy of so many rows is a cheap way to solve with them."""
    return (
        rank <= min(order, MAX_GRAM_ORDER) and rank * order <= _ROOT_GROWTH * stored + _SMALL_ROOT
    )


def sampling_cost(n_rows: int, width: int, row_entries: float, column_major: bool) -> float:
    """Return the cost of drawing a row and reading it, over that of reading it in turn."""
    if width < _NARROW and n_rows < _SHORT:
        return math.inf
    return _JUMP + _DRAW / (row_entries + ROW_OVERHEAD) + _COLUMN_JUMP * column_major


def hessian_sample_size(n_terms: int, n_unknowns: int) -> int:
    """Return how many terms to build a metric from: more while they cost less than a snapshot."""
    least, most = (rows * n_unknowns for rows in _HESSIAN_ROWS)
    return max(least, min(most, _GRAM_ROW_RATE * n_terms // n_unknowns), _MIN_SAMPLE)


def epoch_draws(n_terms: int, noise: float, cost: float, reduction: float) -> float:
    """Return how many terms an epoch draws, when the gap is yet to fall by some ``reduction``.

    An epoch divides the gap by about its draws over the noise, so the fewest epochs that can
    do it share the reduction equally.
    """
    least, most = (draws * noise for draws in _DRAWS)
    free = min(n_terms / _FREE_SHARE, _FREE_DRAWS)
    draws = max(min(_EPOCH_SHARE * n_terms / cost, most), least, free)
    if 1 < reduction < math.inf:
        epochs = math.ceil(math.log(reduction) / math.log(draws / noise))
        draws = min(draws, max(_DRAW_MARGIN * noise * reduction ** (1 / epochs), least, free))
    return draws


def screening_rows(n_unknowns: int) -> tuple[int, int]:
    """Return how many rows near a tail's edge a model takes, and how many others it samples."""
    return max(_EDGE_ROWS * n_unknowns, _MIN_SAMPLE // 8), max(
        _SMOOTH_ROWS * n_unknowns, _MIN_SAMPLE // 4
    )


def repair_effort(n_rows: int, width: int, row_entries: float) -> tuple[int, int, int]:
    """Return the size and the number of clouds of fair models, and the refits to predictions."""
    fewest, most = _CLOUD_POINTS
    size = min(_CLOUD_ENTRIES // n_rows, most)
    refits = int(_REPAIR_WORK / (n_rows * (row_entries + ROW_OVERHEAD) + width**2))
    return size, _CLOUDS if size >= fewest else 0, refits
