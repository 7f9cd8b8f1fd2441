"""The cost model: every threshold that trades time against memory, or one method against another.

These numbers decide how fast a fit is, and how far a search for a better optimum goes. They do
not change the objective. The unit of *work* is one entry of X read in a sequential pass, so a
pass over ``n`` rows with ``d`` stored entries each is ``n * (d + ROW_OVERHEAD)`` work. The
*order* of a square matrix is its number of rows.
"""

import math
from typing import NamedTuple

# Passes over a table (data/table.py, data/block.py, data/sweep.py)

#: Work in evaluating one row's formula, apart from reading its entries.
ROW_OVERHEAD = 16
#: Entries of X below which NumPy on a dense copy is faster than kernels and threads.
SMALL_ENTRIES = 2**20
#: Entries in a dense tile of the design, so that it stays in the L2 cache.
TILE_ENTRIES = 2**16
#: Entries of X in one matrix product: more than a tile, to spread the overhead of the call.
PRODUCT_ENTRIES = 2**19
#: Points up to which a separate sweep for each is faster than matrix products for all.
FEW_POINTS = 2
#: Work in the smallest block that is worth handing to another thread.
BLOCK_WORK = 2**19
#: Blocks that are enough to balance the load of the threads.
MAX_BLOCKS = 16
#: Rows in a block, above which blocks are added beyond `MAX_BLOCKS` to keep temporaries small.
MAX_BLOCK_ROWS = 2**17
#: Runs of consecutive rows that are read in place. A fold has two, and each one adds blocks.
MAX_RUNS = 4
#: Multiplications in a Gram matrix above which a second thread is worth starting.
GRAM_WORK = 1e7
#: Order up to which the Gram matrices of all blocks may be in memory at once.
STACKED_GRAM_ORDER = 256
#: Rows for each selected row, below which a selection reads every cache line of a column anyway.
GATHER_SHARE = 6
#: Entries in the smallest copy that is worth handing to another thread.
GATHER_WORK = 2**17


def is_large(n_rows: int, row_entries: float) -> bool:
    """Whether a pass over a table is enough work to gain from compiled kernels and threads."""
    return n_rows * (row_entries + ROW_OVERHEAD) > SMALL_ENTRIES


# When to compile a kernel (data/kernels/policy.py)

#: Work after which NumPy has lost as much time as compiling a kernel takes, a few seconds.
COMPILE_WORK = 4e9
#: Sweeps that any fit is sure to make.
LEAST_SWEEPS = 4
#: Further fits to expect for each that a process has made, as in a search or a benchmark.
FITS_TO_COME = 50

# When to form a square matrix (objectives/problems)

#: Order that is affordable for any table: the matrix takes about a megabyte.
SMALL_GRAM_ORDER = 400
#: The same with many classes. It is higher, since a Hessian product costs a pass for each class.
SMALL_MULTINOMIAL_ORDER = 1500
#: Order above which no square matrix is ever formed.
MAX_GRAM_ORDER = 4096
#: Columns up to which one exact Gram matrix costs less than a fit with sampled Hessians.
ONE_GRAM_WIDTH = 40


def gram_fits(order: int, stored: float, small: int = SMALL_GRAM_ORDER) -> bool:
    """Whether a square matrix is small, or has no more entries than the table has ``stored``."""
    return order <= small or (order <= MAX_GRAM_ORDER and order**2 <= stored)


def can_be_levelled(n_groups: int, n_unknowns: int) -> bool:
    """Whether groups are so few that a model can equalise their losses, and a matrix hold them."""
    return n_groups <= min(2 * n_unknowns + ONE_GRAM_WIDTH, SMALL_GRAM_ORDER)


#: Multiplications that BLAS does in the time that an iterative solve spends on one stored entry.
_GRAM_SPEEDUP = 5000
#: Multiplications that take less time than a few conjugate-gradient solves, on any table.
_SMALL_GRAM_WORK = 2e9


def gram_pays(order: int, n_rows: int, row_entries: float) -> bool:
    """Whether a Gram matrix, which is made from dense tiles, beats iterating on sparse rows."""
    return order**2 <= _GRAM_SPEEDUP * row_entries + _SMALL_GRAM_WORK / n_rows


#: Order of a Schur complement whose Cholesky factor takes a quarter of a second.
_ELIMINATED_ORDER = 3000
#: Stored entries in a row whose outer product costs as much as a hundred passes over it.
_ELIMINATED_ROW = 40


def elimination_pays(order: int, row_entries: float) -> bool:
    """Whether sparse products and a factor of this order beat hundreds of sparse passes."""
    return order <= _ELIMINATED_ORDER and row_entries <= _ELIMINATED_ROW


#: Entries in a dense copy of some rows that are affordable for any table.
_SMALL_ROOT = 2**22
#: Further entries that are affordable for each entry that the table stores.
_ROOT_GROWTH = 4


def root_fits(rank: int, order: int, stored: float) -> bool:
    """Whether to solve with a low-rank Hessian ``R.T @ R`` through a dense (rank, order) ``R``."""
    affordable = _ROOT_GROWTH * stored + _SMALL_ROOT
    return rank <= min(order, MAX_GRAM_ORDER) and rank * order <= affordable


# Sampling rows (data/table.py, engine, training/screening.py)

#: Rows for each sampled row, below which a sample saves nothing over a full pass.
SAMPLE_SHARE = 3
#: Rows whose arithmetic costs less than the Python around it, so that fewer save nothing.
_MIN_SAMPLE = 4000

#: Columns below which a full Hessian costs less than sampling, if the table is also short.
_NARROW = 12
#: Rows below which a table is short in that sense.
_SHORT = 200_000
#: Time to read a row at a random position, as a multiple of that in a sequential pass.
_RANDOM_READ = 2
#: What a column-major table adds to that multiple, since each entry is a cache miss.
_COLUMN_MAJOR_READ = 4
#: Work in drawing a row, and gathering its target, weight and score.
_DRAW_WORK = 200


def sampling_cost(n_rows: int, width: int, row_entries: float, column_major: bool) -> float:
    """Return the time to draw a row and read it, as a multiple of that in a sequential pass."""
    if width < _NARROW and n_rows < _SHORT:
        return math.inf
    cost = _RANDOM_READ + _DRAW_WORK / (row_entries + ROW_OVERHEAD)
    return cost + _COLUMN_MAJOR_READ if column_major else cost


#: Rows for each unknown with which a sampled Hessian leaves a condition number near 4.
_LEAST_HESSIAN_ROWS = 10
#: Rows for each unknown with which it leaves one near 1.7.
_MOST_HESSIAN_ROWS = 50
#: Columns of a row's outer product that BLAS computes in one unit of work.
_GRAM_ROW_RATE = 6


def hessian_sample_size(n_terms: int, n_unknowns: int) -> int:
    """Return the rows of a sampled Hessian: within limits, as many as cost one full gradient."""
    least, most = _LEAST_HESSIAN_ROWS * n_unknowns, _MOST_HESSIAN_ROWS * n_unknowns
    return max(least, min(most, _GRAM_ROW_RATE * n_terms // n_unknowns), _MIN_SAMPLE)


#: A fit's own Hessian also bounds its gap, the more tightly the more rows it has. So it takes up to
#: this many times a pilot's rows, while they cost under two gradients and are a small share of all.
_MOST_PILOTS, _SMALL_SHARE = 4, 1 / 16


def metric_sample_size(n_terms: int, n_unknowns: int, pilot_size: int) -> int:
    """Return the rows of the sampled Hessian from which a fit takes its metric."""
    affordable = min(2 * _GRAM_ROW_RATE / n_unknowns, _SMALL_SHARE) * n_terms
    return int(max(pilot_size, min(affordable, _MOST_PILOTS * pilot_size)))


class EpochCosts(NamedTuple):
    """The parts of an epoch, in passes over the table."""

    #: Drawing one row and evaluating it. It is infinite where no batches are drawn.
    draw: float
    #: A step, apart from its rows.
    step: float
    #: Setting up the batches of an epoch.
    epoch: float
    #: Building a metric.
    hessian: float


#: Work that the Python around one sampled step takes, and around an epoch of them.
_STEP_WORK, _EPOCH_WORK = 1e6, 2e6
#: A pass is shared among threads, and the small batches of a long epoch hardly are. On two cores,
#: on images and embeddings, they took 1.7 to 2.9 times as long as their work alone implies.
_SMALL_BATCH_SLOWNESS = 2.4
#: Multiplications that a matrix product with a few dozen columns does in one unit of work.
_PRODUCT_RATE = 5
#: Passes over a vector, each of `ROW_OVERHEAD` for a score, that weigh the rows for sampling.
_SAMPLER_PASSES = 2


def epoch_costs(
    n_rows: int,
    width: int,
    row_entries: float,
    n_scores: int,
    sample: int,
    read: float,
    structured: bool,
) -> EpochCosts:
    """Price an epoch, for a Hessian of ``sample`` rows and the `sampling_cost` ``read``."""
    reading, unknowns = row_entries + ROW_OVERHEAD, n_scores * width
    row = reading + (n_scores - 1) * (2 * row_entries / _PRODUCT_RATE + ROW_OVERHEAD)
    solve, outer_product = float(unknowns**2), unknowns**2 / _GRAM_ROW_RATE
    if structured:
        leading = n_scores * leading_axes(n_scores, width, sample)
        turn = width**2 / _PRODUCT_RATE if n_scores > 1 else 0
        solve = n_scores * turn + leading * (leading + width)
        outer_product = turn + leading * (leading + width) / (2 * _GRAM_ROW_RATE)
    draw = row + (read - 1) * reading + (n_scores - 1) * ROW_OVERHEAD
    hessian = sample * (outer_product + draw) + _SAMPLER_PASSES * ROW_OVERHEAD * n_scores * n_rows
    slowness = _SMALL_BATCH_SLOWNESS if structured else 1
    parts = slowness * draw, slowness * (_STEP_WORK + solve), _EPOCH_WORK, hessian
    return EpochCosts(*(part / (n_rows * row) for part in parts))


#: Unknowns of a many-class model, or columns of any other, above which a structured metric is
#: quicker than a Hessian that is formed.
_STRUCTURED_UNKNOWNS, STRUCTURED_WIDTH = 400, 1500
#: Columns up to which a sample of a sparse table is still worth making dense for one.
_STRUCTURED_SPARSE_WIDTH = 1024
#: Unknowns in a structured metric's exact block, with many classes and with one score.
_LEADING_UNKNOWNS, _LEADING_COLUMNS = 400, 800
#: Rows in its sample: twenty for each leading unknown, since the rest needs few.
STRUCTURED_SAMPLE = 8000
#: Rows that are turned at a time, enough for matrix products at full speed.
STRUCTURED_TILE_ROWS = 500
#: Effort beyond which more rows do not improve a structured metric, and the exact Hessian is used.
STRUCTURED_EFFORT = 2


def structure_pays(n_rows: int, width: int, row_entries: float, n_scores: int) -> bool:
    """Whether a large table's Hessian is better approximated than formed or iterated on."""
    is_sparse = row_entries < width / 2
    if n_scores == 1:  # with few rows, the Hessian is inverted exactly through them
        return not is_sparse and width > STRUCTURED_WIDTH and n_rows > STRUCTURED_WIDTH
    widest = _STRUCTURED_SPARSE_WIDTH if is_sparse else MAX_GRAM_ORDER
    return n_scores * width > _STRUCTURED_UNKNOWNS and width <= widest


def leading_axes(n_scores: int, width: int, n_rows: int) -> int:
    """Return on how many axes a structured metric is exact."""
    unknowns = _LEADING_UNKNOWNS if n_scores > 1 else _LEADING_COLUMNS
    return max(min(unknowns // n_scores, width, n_rows // 4), 1)


#: Share of a full gradient's time above which a new snapshot gains more than further draws.
_EPOCH_SHARE = 0.6
#: Draws for each unit of gradient noise, below which an epoch gains too little.
_LEAST_DRAWS = 32
#: Draws for each unit of gradient noise that an epoch takes at most.
_MOST_DRAWS = 1e4
#: Factor on the draws that should just reach ``tol``, since a narrow miss costs a whole epoch.
_DRAW_MARGIN = 1.5
#: Draws that cost less than setting up an epoch.
_FREE_DRAWS = 8000
#: Rows for each such draw, in a table that is too short for all of them.
_FREE_SHARE = 6


def epoch_draws(n_terms: int, noise: float, cost: float, reduction: float) -> float:
    """Return how many terms an epoch draws, if the gap must still fall by a factor ``reduction``.

    ``cost`` is the `sampling_cost`. An epoch divides the gap by about ``draws / noise``. The
    fewest epochs that can reach the reduction share it equally.
    """
    least = max(_LEAST_DRAWS * noise, min(n_terms / _FREE_SHARE, _FREE_DRAWS))
    draws = max(min(_EPOCH_SHARE * n_terms / cost, _MOST_DRAWS * noise), least)
    if 1 < reduction < math.inf:
        epochs = math.ceil(math.log(reduction) / math.log(draws / noise))
        draws = min(draws, max(_DRAW_MARGIN * noise * reduction ** (1 / epochs), least))
    return draws


#: Rows near the edge of the tail, for each unknown, with which a subproblem gains one digit.
_EDGE_ROWS = 12
#: Rows sampled from the rest, for each unknown, for the same gain.
_SMOOTH_ROWS = 20


def screening_rows(n_unknowns: int) -> tuple[int, int]:
    """Return how many rows near a tail's edge a subproblem keeps, and how many others it draws."""
    near = max(_EDGE_ROWS * n_unknowns, _MIN_SAMPLE // 8)
    return near, max(_SMOOTH_ROWS * n_unknowns, _MIN_SAMPLE // 4)


# Limits on searches and proofs (estimators, certificates, training)

#: Entries in the gradients of all risk groups, of which a fit holds several sets.
MAX_GROUP_GRADIENTS = 10**8
#: Multiplications in the Gram matrix that proves an optimum to be global.
CERTIFICATE_WORK = 1e9
#: Multiplications in one step of the multi-start search for a better local minimum.
SEARCH_WORK = 5e7
#: Totals that a fair fit holds: one for each cell, at each threshold that it tries.
THRESHOLD_TOTALS = 2**16

#: Scores (rows times candidate models) in one generation of a fair fit's random search.
_GENERATION_SCORES = 2**18
#: Generations in that search.
_GENERATIONS = 6
#: Candidates in a generation, below which the search is not worth running.
_LEAST_CANDIDATES = 16
#: Candidates in a generation, above which no more is found.
_MOST_CANDIDATES = 128
#: Work in one pass over the table for each penalty refit, summed over the refits.
_REFIT_WORK = 3e6


def repair_effort(n_rows: int, width: int, row_entries: float) -> tuple[int, int, int]:
    """Return a fair fit's budget: candidates in a generation, generations, and penalty refits."""
    candidates = min(_GENERATION_SCORES // n_rows, _MOST_CANDIDATES)
    refits = int(_REFIT_WORK / (n_rows * (row_entries + ROW_OVERHEAD) + width**2))
    return candidates, _GENERATIONS if candidates >= _LEAST_CANDIDATES else 0, refits
