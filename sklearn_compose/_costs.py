"""The cost model: the numbers that price time and memory. `training.method` chooses by them.

These numbers decide how fast a fit is, and how far a search for a better optimum goes. They do
not change the objective. The unit of *work* is one entry of X read in a sequential pass, so a
pass over ``n`` rows with ``d`` stored entries each is ``n * (d + ROW_OVERHEAD)`` work. The
*order* of a square matrix is its number of rows.
"""


# Passes over a table (data/table.py, data/block.py, data/sweep.py)

#: Work in evaluating one row's formula, apart from reading its entries.
ROW_OVERHEAD = 16
#: Work in a block for each column, which it must repay to be worth a thread.
COLUMN_OVERHEAD = 8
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

# When to form a square matrix (training/hessians)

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
ELIMINATED_ORDER = 3000
#: Stored entries in a row whose outer product costs as much as a hundred passes over it.
ELIMINATED_ROW = 40

#: Entries in a dense copy of some rows that are affordable for any table.
_SMALL_ROOT = 2**22
#: Further entries that are affordable for each entry that the table stores.
_ROOT_GROWTH = 4


def root_pays(rank: int, order: int, stored: float) -> bool:
    """Whether to solve with a low-rank Hessian ``R.T @ R`` through a dense (rank, order) ``R``."""
    fits = (
        rank <= min(order, MAX_GRAM_ORDER) and rank * order <= _ROOT_GROWTH * stored + _SMALL_ROOT
    )
    # Factoring the rows costs what the Gram matrix of the transposed table would.
    return fits and gram_pays(rank, order, stored / order)


# Sampling rows (data/table.py, engine, training/screening.py)

#: Rows for each sampled row, below which a sample saves nothing over a full pass.
SAMPLE_SHARE = 3
#: Rows whose arithmetic costs less than the Python around it, so that fewer save nothing.
_MIN_SAMPLE = 4000

#: Rows for each unknown with which a sampled Hessian leaves a condition number near 4.
_LEAST_HESSIAN_ROWS = 10
#: Rows for each unknown with which it leaves one near 1.7.
_MOST_HESSIAN_ROWS = 50
#: Columns of a row's outer product that BLAS computes in one unit of work.
GRAM_ROW_RATE = 6


def hessian_sample_size(n_terms: int, n_unknowns: int) -> int:
    """Return the rows of a sampled Hessian: within limits, as many as cost one full gradient."""
    least = _LEAST_HESSIAN_ROWS * n_unknowns
    most = _MOST_HESSIAN_ROWS * n_unknowns
    return max(least, min(most, GRAM_ROW_RATE * n_terms // n_unknowns), _MIN_SAMPLE)


#: Columns above which a dense table's Gram matrix costs more than the structured metric.
STRUCTURED_WIDTH = 1500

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


def fair_search_budget(n_rows: int, width: int, row_entries: float) -> tuple[int, int, int]:
    """Return a fair fit's budget: candidates in a generation, generations, and penalty refits."""
    candidates = min(_GENERATION_SCORES // n_rows, _MOST_CANDIDATES)
    refits = int(_REFIT_WORK / (n_rows * (row_entries + ROW_OVERHEAD) + width**2))
    return candidates, _GENERATIONS if candidates >= _LEAST_CANDIDATES else 0, refits
