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

#: The most that the mean loss may rise, as a share of the mean loss at zero aversion.
_MAX_RISE = 0.1
#: The target for ``risk / mean_loss - 1`` on the losses of the fit at zero aversion. On 60 real
#: tables this cut the held-out tail 1.4% more than 0.1 did.
_PREMIUM = 0.2
_KEPT_GAIN = 0.5  # the least share of a classifier's gain over even odds that it keeps
_MAX_HALVINGS = 12  # after which the aversion is as good as none


def minimise_automatically(
    solver: Solver,
    objective: RiskObjective,
    warm: Array | None,
    minimise: Callable[[RiskObjective, Array | None], Solution],
) -> tuple[RiskObjective, Solution]:
    """Return the objective with the aversion that was chosen, and its minimum.

    The first aversion tried makes ``risk = (1 + _PREMIUM) * mean loss`` for the fit at zero
    aversion. The minimum at that aversion has no higher risk, and no risk is below the mean, so
    the mean loss rises by less than the premium; as a rule by far less. The aversion is halved
    while the rise exceeds ``_MAX_RISE``, or the mean loss is above a constant model's.
    """
    plain = minimise(objective.with_aversion(0.0), warm)
    mean = objective.mean_loss(plain.snapshot.sums.moments)
    ceiling = min((1 + _MAX_RISE) * mean, trivial_loss(solver, objective))
    (aversion,) = priced_aversions(solver, objective, plain, np.array([_PREMIUM]))
    if plain.result.converged and aversion:
        for _ in range(_MAX_HALVINGS):
            chosen = objective.with_aversion(aversion)
            solution = minimise(chosen, plain.x)
            affordable = chosen.mean_loss(solution.snapshot.sums.moments) <= ceiling
            if affordable or not solution.result.converged:
                return chosen, solution
            aversion /= 2
    return objective.with_aversion(0.0), plain


def priced_aversions(
    solver: Solver, objective: RiskObjective, plain: Solution, premiums: Array
) -> list[float]:
    """Return the aversions at which ``risk / mean_loss - 1`` equals each of ``premiums``.

    The losses are those of ``plain``, the fit at zero aversion. A classifier's premiums are scaled
    down until predicting even odds, which has no spread, cannot be the optimum.
    """
    losses = objective.row_losses(solver.rows.table, plain.snapshot.scores)
    budgets = premiums * losses.mean
    if not objective.is_regression and budgets.any():
        gain = trivial_loss(solver, objective) - plain.result.objective
        budgets *= min(1.0, (1 - _KEPT_GAIN) * gain / budgets.max())
    floor = objective.precision(losses.mean, solver.rows, plain.x).floor
    most = objective.risk.max_automatic_aversion(objective.range_below_mean(losses))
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
