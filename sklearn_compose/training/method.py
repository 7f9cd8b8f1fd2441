"""How a problem is solved. ``doc/solver.rst`` has the same table.

`simplest_form` decides whether a risk needs a barrier. `choose_method` then picks a metric and a
kind of epoch, from the table's shape, the objective, the penalty and ``solver``. It never reads a
clock. A method that makes too little progress gives way to its `fallback`, which is more exact.

What depends on the course of a fit is decided where that is seen. The planner adds NoCK's term to
a singular metric, and in `risks` the barrier and the interior point take over from each other.
"""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.data.kernels.policy import can_compile
from sklearn_compose.data.table import Table
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.pinball import PinballObjective
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.mean import Mean
from sklearn_compose.training.hessians.rows import can_eliminate
from sklearn_compose.training.problem import Problem, with_risk
from sklearn_compose.training.sparse.columns import summarise_columns

#: The kinds of epoch, as ``method_`` counts them.
EPOCHS = "sampled", "quasi_newton", "newton", "interior_point"

#: A table with fewer columns and fewer rows than these forms its whole Hessian faster than it
#: draws a sample.
_NARROW = 12
_SHORT = 200_000
#: A sampled Hessian also bounds the gap, the more tightly the more rows it has. So it takes up to
#: this many times a pilot's rows, while they cost under two passes and are a small share of all.
_MOST_PILOTS = 2
_SMALL_SHARE = 1 / 16
#: Unknowns of a many-class model above which the structured metric is quicker than a formed one.
_STRUCTURED_UNKNOWNS = 400
#: Columns up to which a sample of a sparse table is still worth making dense for it.
_STRUCTURED_SPARSE_WIDTH = 1024
#: Rows in its sample: twenty for each unknown of its exact block. Over twice as many gain nothing.
_STRUCTURED_SAMPLE = 8000
#: Columns from which reading a row outweighs drawing it. Sampled epochs then take 1.1 to 1.3 times
#: as long as quasi-Newton steps, and on narrower tables more.
_WIDE_ROW = 64
#: Unknowns up to which a formed Hessian is as quick as steps on single sparse rows.
_FORMED_UNKNOWNS = 400
#: Dense columns beside the sparse ones. With 100, such steps only tied with Newton's method.
_FEW_DENSE = 64
#: The ``L / (n_rows * ridge)`` at zero up to which such steps are the quicker. A classifier's ``L``
#: falls as it learns, often tenfold. Least squares takes Newton's method only one step.
_CLASSIFIER_CONDITION = 200.0
_REGRESSION_CONDITION = 4.0
_QUADRATIC_CONDITION = 0.25
#: The same for any fit in which Newton's method can eliminate a category's levels.
_ONE_HOT_CONDITION = 16.0
#: A batch solves both ends of its grid alone, so a shorter grid gains nothing from it.
_LEAST_BATCH = 4


class Method(NamedTuple):
    """How a problem is solved."""

    #: The preconditioner.
    #:
    #: - "exact": the Hessian of all rows, formed and factored.
    #: - "matrix_free": the same, used through its rows or by conjugate gradients.
    #: - "subsampled": the Hessian of a sample, formed and factored.
    #: - "structured": an approximation to the Hessian of a sample.
    #: - "diagonal": the diagonal of the Hessian of all rows.
    #: - "column_scales": the same for a sparse table's steps on single rows, with a full block
    #:   for its few dense columns.
    #: - "screened": the Hessian of a subproblem on the rows that decide a tail risk.
    metric: str
    #: One of `EPOCHS`.
    epoch: str
    #: The rows in the metric's sample. For "matrix_free" they precondition the iterations.
    sample_size: int = 0

    @property
    def is_exact(self) -> bool:
        """Whether the metric is the Hessian of all rows."""
        return self.metric in ("exact", "matrix_free")


def simplest_form(problem: Problem[RiskObjective], start: Array) -> Problem[RiskObjective]:
    """Write a risk with no aversion as the mean, and a mild one without its barrier.

    The second lets rows be sampled, so it is for a large table of a model, or if that is asked for.
    """
    objective = problem.objective
    if objective.risk.is_mean and _row_steps_pay(problem):  # a second moment is not free there
        return with_risk(problem, Mean(0.0))
    if objective.risk.is_mean:
        return problem.with_objective(objective.plain)
    wants_sampling = problem.solver != "auto"
    if wants_sampling or (problem.table.large and not objective.is_linear):
        losses = partial(objective.losses_at, problem.table, start)
        smooth = objective.risk.without_barrier(losses, wants_sampling)
        return with_risk(problem, smooth or objective.risk)
    return problem


def choose_method(problem: Problem) -> Method:
    """Return the method for a problem. In each part, the first line that applies decides."""
    table = problem.table
    penalty = problem.penalty

    # A tail risk has its curvature in a few rows, which any sample would miss.
    if problem.objective.has_barrier:
        if _can_screen(problem):
            return Method("screened", "interior_point" if table.n_scores == 1 else "newton")
        if prefers_interior_point(problem):
            return newton(table)._replace(epoch="interior_point")
        return newton(table)

    # On a large sparse table the paper's epochs are the quickest, at one row a step.
    if _row_steps_pay(problem):
        return Method("column_scales", "sampled")

    # 1. The metric is the cheapest that is near the Hessian. An active-set method factors it for
    # each face, so with kinks one that can be formed is better than a structured one.
    if _structure_pays(table) and not (penalty.has_kinks and table.has_hessian):
        method = Method("structured", "quasi_newton", _STRUCTURED_SAMPLE)
    elif _sample_pays(problem):
        method = Method("subsampled", "quasi_newton", _sample_size(table))
    else:
        method = newton(table)

    # 2. The epochs are the paper's if the user asks for them, or if they are as fast. They take
    # many proximal steps, each too costly under limits, or with kinks in a structured metric.
    if penalty.has_trades or (penalty.has_kinks and method.metric == "structured"):
        return method
    if problem.solver == "auto" and not _prefers_sampling(problem, method):
        return method
    if method.metric == "matrix_free" and not _has_few_rows(table):
        return Method("diagonal", "sampled")
    return method._replace(epoch="sampled")


def newton(table: Table) -> Method:
    """Return Newton's method on all rows, which can solve any problem and confirm any gap."""
    if table.has_hessian:
        return Method("exact", "newton")
    return Method("matrix_free", "newton", _STRUCTURED_SAMPLE if _structure_pays(table) else 0)


def fallback(problem: Problem, method: Method) -> Method:
    """Return the method after a slow one: twice the sample, then all rows, then Newton."""
    table = problem.table
    limits = {"subsampled": _most_sampled(table), "structured": 2 * _STRUCTURED_SAMPLE}
    if 0 < 2 * method.sample_size <= limits.get(method.metric, 0):
        return method._replace(sample_size=2 * method.sample_size)
    return newton(table) if method.is_exact else on_all_rows(problem, method)


def on_all_rows(problem: Problem, method: Method) -> Method:
    """Return a method with the exact Hessian, whose epochs stay sampled if that was asked for."""
    if method.epoch == "sampled" and problem.solver != "auto" and problem.table.has_hessian:
        return Method("exact", "sampled")
    return newton(problem.table)


def can_batch(problem: Problem[RiskObjective], n_aversions: int) -> bool:
    """Whether the fits of a path should share their passes, as quasi-Newton steps can."""
    table = problem.table
    objective = problem.objective
    is_simple = objective.risk.is_batchable and table.n_scores == table.n_cells == 1
    is_tall = has_pilot(table) and problem.solver == "auto" and not objective.is_linear
    return is_simple and is_tall and n_aversions >= _LEAST_BATCH


def has_interior_point(problem: Problem) -> bool:
    """Whether the primal-dual method can solve a tail risk, which takes nearly exact solves."""
    return (problem.table.n_scores == 1 and problem.table.has_gram) or _is_one_hot_tail(problem)


def prefers_interior_point(problem: Problem) -> bool:
    """Whether that method is far quicker on all rows than a barrier, as for a linear programme."""
    is_quantile = isinstance(problem.objective, PinballObjective) and problem.table.local
    return (is_quantile and problem.table.has_gram) or _is_one_hot_tail(problem)


def has_pilot(table: Table) -> bool:
    """Whether a fit to a sample is a cheaper start than one to the table itself."""
    return _can_sample(table) and not _structure_pays(table)


def _row_steps_pay(problem: Problem) -> bool:
    """Whether compiled steps on single rows are the quickest way through a sparse table.

    Their epochs grow as the root of ``L / (n_rows * ridge)``. Newton's method depends less on that.
    """
    table = problem.table
    penalty = problem.penalty
    objective = problem.objective
    is_large = costs.is_large(table.n_scores * table.n_rows, table.row_entries)
    is_wide = table.n_unknowns > _FORMED_UNKNOWNS and not _has_few_rows(table)
    if not (is_large and is_wide and table.is_sparse) or problem.solver == "nock":
        return False
    ridge = np.ravel(penalty.l2)[0]
    if not ridge or penalty.has_kinks or penalty.has_sums:
        return False

    columns = table.statistic(summarise_columns)
    if objective.saturates or problem.solver == "sock":
        limit = _CLASSIFIER_CONDITION
    else:
        limit = _QUADRATIC_CONDITION if objective.is_quadratic else _REGRESSION_CONDITION
    curvature = 0.25 if objective.saturates else 1.0  # of the loss, at a score of zero
    condition = columns.condition(curvature, ridge)
    pays = len(columns.dense) <= _FEW_DENSE and 0 < condition <= limit
    if pays and condition > _ONE_HOT_CONDITION and problem.solver == "auto":
        pays = table.n_scores > 1 or not table.statistic(can_eliminate)
    return pays and can_compile(objective.formula())


def _structure_pays(table: Table) -> bool:
    """Whether a large table's Hessian is better approximated than formed or iterated on."""
    if table.n_scores == 1:  # with few rows, the Hessian is inverted exactly through them
        is_big = min(table.width, table.n_rows) > costs.STRUCTURED_WIDTH
        return table.large and table.is_half_full and is_big
    widest = costs.MAX_GRAM_ORDER if table.is_half_full else _STRUCTURED_SPARSE_WIDTH
    return table.large and table.n_unknowns > _STRUCTURED_UNKNOWNS and table.width <= widest


def _sample_pays(problem: Problem) -> bool:
    """Whether Hessians are better sampled. A fit that needs one or two is better off without."""
    table = problem.table
    needs_few = problem.objective.is_quadratic or problem.objective.is_heuristic
    if needs_few and table.width <= costs.ONE_GRAM_WIDTH:
        return False
    return table.has_hessian and _can_sample(table)


def _can_sample(table: Table) -> bool:
    is_small = not table.large or (table.width < _NARROW and table.n_rows < _SHORT)
    size = costs.hessian_sample_size(table.n_rows, table.n_unknowns)
    return not is_small and table.has_gram and size <= _most_sampled(table)


def _most_sampled(table: Table) -> float:
    return min(table.n_rows / costs.SAMPLE_SHARE, table.max_sample)


def _sample_size(table: Table) -> int:
    pilot = costs.hessian_sample_size(table.n_rows, table.n_unknowns)
    if not table.local:  # a cluster's sample comes to the driver, whose memory is to stay flat
        return pilot
    affordable = min(2 * costs.GRAM_ROW_RATE / table.n_unknowns, _SMALL_SHARE) * table.n_rows
    return int(max(pilot, min(affordable, _MOST_PILOTS * pilot)))


def _prefers_sampling(problem: Problem, method: Method) -> bool:
    """Whether sampled epochs take about as long as quasi-Newton steps.

    That takes rows that are cheap to draw, and curvatures that change little within an epoch. In a
    column-major table, as most DataFrames are, each entry of a drawn row costs a cache line.
    """
    table = problem.table
    is_cheap_to_draw = table.local and table.is_half_full and not table.column_major
    is_cheap_to_draw &= table.width >= _WIDE_ROW
    is_plain = (
        problem.objective.is_regression and table.n_cells == 1 and not problem.penalty.has_kinks
    )
    return method.metric == "subsampled" and is_cheap_to_draw and is_plain


def _has_few_rows(table: Table) -> bool:
    """Whether the Hessian is inverted through the rows, so that a solve needs no iterations."""
    stored = table.n_rows * table.row_entries
    return table.n_scores == 1 and costs.root_pays(table.n_rows, table.width, stored)


def _can_screen(problem: Problem) -> bool:
    """Whether the risk is over rows, and a subproblem would have far fewer than the table."""
    table = problem.table
    if not (table.large and table.has_gram and problem.objective.has_rows_in_tail(table.n_rows)):
        return False
    near, sampled = costs.screening_rows(table.n_unknowns)
    return 2 * near + sampled <= _most_sampled(table)


def _is_one_hot_tail(problem: Problem) -> bool:
    """Whether it is a tail risk of rows whose Hessian is too large to form, but cheap to invert."""
    table = problem.table
    is_wide = table.is_sparse and table.n_scores == 1 and not table.has_gram
    is_simple = problem.objective.has_rows_in_tail(table.n_rows) and not problem.penalty.has_kinks
    return is_wide and is_simple and table.statistic(can_eliminate)


def method_report(log: Log) -> dict[str, Any]:
    """Return ``method_``: the metric of most of a fit's epochs, and how many were of each kind."""
    metrics = Counter(metric for metric, _ in log.labels)
    kinds = Counter(kind for _, kind in log.labels)
    metric = max(metrics, key=metrics.__getitem__, default="exact")
    return {"metric": metric, "epochs": {kind: kinds[kind] for kind in EPOCHS}}
