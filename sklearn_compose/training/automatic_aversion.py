"""``risk_aversion="auto"``: as much aversion as costs at most a tenth of the mean loss."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from sklearn_compose._typing import Array
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.table_solver import Solution, Solver
from sklearn_compose.training.useless_optima import trivial_loss

_PRICE = 0.1  # of the mean loss without aversion
_PREMIUM = 0.2  # of it too. On 60 real tables this cut the held-out tail 1.4% more than 0.1 did
_KEPT_GAIN = 0.5  # the least share of a classifier's gain over even odds that it keeps
_MOST_IN_UNITS = 0.45  # times 1 / mean loss: the variance is then convex, at that price too
_ALIKE = 0.05  # of the mean loss: groups that differ by less need no evening out
_MAX_RETREATS = 12  # halvings, after which the aversion is as good as none


def minimise_automatically(
    solver: Solver,
    objective: RiskObjective,
    warm: Array | None,
    minimise: Callable[[RiskObjective, Array | None], Solution],
) -> tuple[RiskObjective, Solution]:
    """Return the objective with the aversion that was chosen, and its minimum.

    The plain fit's risk is set to its mean loss plus a premium. The minimum is no higher, and
    no risk is below the mean, so the mean rises by less than that; as a rule by far less. The
    aversion is halved while the price is too high, or a regression is behind a constant.
    """
    plain = minimise(objective.with_aversion(0.0), warm)
    mean, trivial = (
        objective.mean_loss(plain.snapshot.sums.moments),
        trivial_loss(solver, objective),
    )
    (aversion,) = priced_aversions(solver, objective, plain, np.array([_PREMIUM]))
    if plain.result.converged and aversion:
        for _ in range(_MAX_RETREATS):
            chosen = objective.with_aversion(aversion)
            solution = minimise(chosen, plain.x)
            affordable = chosen.mean_loss(solution.snapshot.sums.moments) <= min(
                (1 + _PRICE) * mean, trivial
            )
            if affordable or not solution.result.converged:
                return chosen, solution
            aversion /= 2
    return objective.with_aversion(0.0), plain


def priced_aversions(
    solver: Solver, objective: RiskObjective, plain: Solution, premiums: Array
) -> list[float]:
    """Return the aversions at which a plain fit's risk is these shares above its mean loss.

    A classifier's are scaled down until even odds, whose risk is their loss, cannot win.
    """
    losses = objective.row_losses(solver.rows.table, plain.snapshot.scores)
    budgets = premiums * losses.mean
    if not objective.is_regression and budgets.any():
        gain = trivial_loss(solver, objective) - plain.result.objective
        budgets *= min(1.0, (1 - _KEPT_GAIN) * gain / budgets.max())
    floor = objective.precision(losses.mean, solver.rows.score_size(plain.x)).floor
    # The variance is convex while the least loss keeps a positive weight. A row's can be zero.
    reach = (
        losses.mean
        if objective.over_rows
        else max(losses.mean - losses.least, _ALIKE * losses.mean)
    )
    most = _MOST_IN_UNITS / (reach or 1.0) if objective.risk.has_units else 1.0
    return [_aversion_for(objective.risk, losses, b, most) if b > floor else 0.0 for b in budgets]


def _aversion_for(risk: Risk, losses: RowLosses, budget: float, most: float) -> float:
    """Return the aversion, up to ``most``, at which the risk is ``budget`` above the mean."""

    def excess(log_aversion: float) -> float:
        premium = replace(risk, aversion=math.exp(log_aversion)).value(losses) - losses.mean
        return math.log(max(premium / budget, 1e-300))

    if excess(top := math.log(most)) <= 0:
        return most
    # Every premium but the entropic one is linear, which the first secant step finds.
    return math.exp(optimize.brentq(excess, top - 30, top, xtol=1e-10))
