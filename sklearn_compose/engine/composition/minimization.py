"""The engine's entry point for problems that a user defines."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklearn_compose._arguments import check_choice, check_count, check_number
from sklearn_compose._bounds import read_bounds
from sklearn_compose._typing import Array
from sklearn_compose.engine import driver
from sklearn_compose.engine.composition.levels import Composition, Level
from sklearn_compose.engine.composition.paper import (
    PaperPlanner,
    experiment_batches,
    theorem_batches,
    with_option,
)
from sklearn_compose.engine.composition.planner import GradientPlanner
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Planner
from sklearn_compose.engine.result import Epoch, Log, Result, Status
from sklearn_compose.engine.schedule import Nock

#: For each schedule: the rule for its batch sizes, the c of the averaging ratio
#: theta = 1 + 1 / (c * m), and the epochs in a stage of NoCK. 48 epochs are the fewest for which
#: the theorems' bound, 11 * (12/13)**epochs, is below 1/4.
_PAPER = {
    "theorem": (theorem_batches, 12, 48),
    "experiment": (experiment_batches, 4, 3),
}


def minimize(
    levels: Sequence[Level],
    x0: Any,
    *,
    l1: Any = 0.0,
    l2: Any = 0.0,
    bounds: Any = None,
    method: str = "auto",
    option: str = "auto",
    schedule: str = "auto",
    lipschitz: float | None = None,
    strong_convexity: float | None = None,
    batch_sizes: Sequence[int] | Callable[[float, float], Sequence[float]] | None = None,
    pull: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
    callback: Callable[[Array, Epoch], bool | None] | None = None,
    random_state: Any = None,
) -> Result:
    """Minimise a convex composition of finite sums, plus an elastic net, within bounds.

    The objective is ``f_p(...f_1(x)) + sum(l1 * |x|) + sum(l2 * x**2) / 2``, where each
    ``f_k`` is a mean of smooth maps. A run that does not converge gives a
    ``RuntimeWarning``.

    Parameters
    ----------
    levels : sequence of Level
        ``f_1`` to ``f_p``, innermost first.
    x0 : array-like of shape (n,)
        The starting point.
    l1, l2 : float or array-like of shape (n,), default=0.0
        The strengths of the penalty.
    bounds : (lower, upper), sequence of pairs or scipy.optimize.Bounds, default=None
        Each side is a number, an array, or None for no bound. Two pairs for two variables
        are read as ``(lower, upper)``, with a warning, unless only the other reading is possible.
    method : {"auto", "sock", "nock"}, default="auto"
        "auto" takes NoCK if the strong convexity is negligible or not given.
    option : {"auto", "I", "II"}, default="auto"
        Whether the outermost sum is full (I) or sampled (II, the paper's GoCK). With the
        paper's schedules, "auto" samples it only if it is ten times the inner batches.
    schedule : {"auto", "theorem", "experiment"}, default="auto"
        "auto" estimates all that it needs, steps in a metric that it learns from gradients,
        so that the variables may have any scales, and never accepts a worse snapshot. The
        others are the paper's literal method, with the constants of its theorems or of its
        experiments.
    lipschitz, strong_convexity : float, default=None
        ``L`` of the composition, and ``mu`` of the whole objective, for the paper's
        schedules. The theorems' ``L`` bounds the smoothness of each component, not only
        that of their mean, which can be far smaller. ``mu`` defaults to the least of
        ``l2``. NoCK ignores it.
    batch_sizes : sequence of int, or callable, default=None
        Replaces the batch sizes of the paper's schedules: those for the values of all
        levels but the last, then those for the Jacobians of all. For two levels that is
        ``(A, B, C)``. A callable gets the stage's ``L`` and ``mu``. A batch as large as
        its sum is that sum.
    pull : float, default=1.0
        The first strength ``r`` of NoCK's proximal term, ``r / 2 * |x - x0|**2``, for the
        paper's schedules.
    tol : float, default=1e-8
        The estimate of the relative gap at which to stop. Unless ``mu`` is given, the
        curvature is measured afresh before that estimate is believed.
    max_iter : int, default=1000
        The most epochs to run.
    callback : callable, default=None
        Called after each epoch with the snapshot, and a named tuple of ``objective``,
        ``optimality``, ``oracle_calls`` and ``seconds``. A true result stops the run.
    random_state : int, Generator or None, default=None
        Seeds the batches.

    Returns
    -------
    result : Result
        Its ``x`` is the best point at which the objective was evaluated, on any schedule.

    Examples
    --------
    The point whose image under the mean of some matrices is nearest to a target:

    >>> import numpy as np
    >>> maps = np.eye(2) + np.random.default_rng(0).normal(size=(1000, 2, 2))
    >>> inner = Level(
    ...     1000,
    ...     value=lambda x, batch: maps[batch].mean(axis=0) @ x,
    ...     vjp=lambda x, batch, c: c @ maps[batch].mean(axis=0),
    ... )
    >>> outer = Level(
    ...     1, value=lambda u, _: (u - 1) @ (u - 1), vjp=lambda u, _, c: 2 * c * (u - 1)
    ... )
    >>> result = minimize([inner, outer], np.zeros(2), random_state=0)
    >>> result.converged, (maps.mean(axis=0) @ result.x).round(6)
    (True, array([1., 1.]))
    """
    if not (isinstance(levels, Sequence) and levels and all(isinstance(k, Level) for k in levels)):
        raise ValueError("levels must be a non-empty sequence of Level, innermost first.")
    check_choice("method", method, ("auto", "sock", "nock"))
    check_choice("option", option, ("auto", "I", "II"))
    check_choice("schedule", schedule, ("auto", *_PAPER))
    check_number("pull", pull, ends="()")
    check_number("tol", tol)
    check_count("max_iter", max_iter)
    start = np.array(x0, dtype=float)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 must be a vector of finite numbers; got shape {start.shape}.")
    penalty = _penalty(l1, l2, bounds, len(start))
    rng = np.random.default_rng(random_state)

    problem = Composition(levels, rng, keeps_jacobians=schedule != "auto")
    planner: Planner
    if schedule != "auto":
        check_number("lipschitz", lipschitz, ends="()")
        mu = float(np.min(penalty.l2)) if strong_convexity is None else strong_convexity
        check_number("strong_convexity", mu, ends="()" if method == "sock" else "[)")
        batches, averaging_divisor, stage_length = _PAPER[schedule]
        rule = partial(batches, levels, option)
        nock = Nock(pull, 0.5, stage_length, moving_anchor=False)
        use_nock = method == "nock" or mu == 0
        planner = PaperPlanner(
            # L must cover the L2 penalty, except the part that the proximal steps apply exactly.
            float(lipschitz + np.max(penalty.l2) - min(np.min(penalty.l2), mu) * (not use_nock)),
            0.0 if use_nock else mu,
            rule if batch_sizes is None else partial(_given_batches, batch_sizes, problem, option),
            problem,
            averaging_divisor,
            nock if use_nock else None,
        )
    elif lipschitz is None and strong_convexity is None and batch_sizes is None:
        planner = GradientPlanner(problem, method, option)
    else:
        raise ValueError(
            'schedule="auto" estimates lipschitz, strong_convexity and batch_sizes; to give '
            'them, choose schedule="experiment" or "theorem".'
        )

    log = Log(max_iter, callback and (lambda _, epoch, x: callback(x.copy(), epoch)))
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            state = driver.solve(problem, penalty, start, planner, tol=tol, log=log)
    except FloatingPointError as error:
        raise ValueError(str(error)) from None
    result = replace(state.result(), objective=state.lowest[0], x=state.lowest[1])
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        scales = "" if schedule == "auto" else " put the variables on one scale,"
        residual = f"The optimality residual is {result.optimality:.1e}"
        if math.isinf(result.optimality):
            residual = "It could not confirm how far the optimum is"
        warnings.warn(
            f"minimize did not converge: {result.status.value}. {residual}. Check the "
            f"derivatives with check_gradient,{scales} or raise max_iter.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _penalty(l1: Any, l2: Any, bounds: Any, size: int) -> Penalty:
    def vector(name: str, values: Any) -> Array:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), size)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, or have the shape of x0.") from None

    lower, upper = read_bounds(bounds, size, "variables")
    if not np.all(lower <= upper):
        raise ValueError("bounds must have lower <= upper.")
    strengths = {"l1": vector("l1", l1), "l2": vector("l2", l2)}
    for name, values in strengths.items():
        check_number(name, values.min())
        check_number(name, values.max())
    return Penalty(strengths["l1"], strengths["l2"], lower, upper)


def _given_batches(
    given: Any, problem: Composition, option: str, lipschitz: float, mu: float
) -> list[float]:
    """Return the user's ``batch_sizes`` for a stage's ``L`` and ``mu``, once they are checked."""
    sizes = given(lipschitz, mu) if callable(given) else given
    if np.shape(sizes) != (len(problem.sum_sizes),) or not np.all(np.greater(sizes, 0)):
        raise ValueError(
            f"batch_sizes must be {len(problem.sum_sizes)} positive sizes; got {sizes}."
        )
    return with_option("II" if option == "auto" else option, problem.levels, sizes)
