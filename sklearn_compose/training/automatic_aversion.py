"""``risk_aversion="auto"``: as much aversion as costs at most a tenth of the mean loss."""

import math
from collections.abc import Callable
from dataclasses import replace

from scipy import optimize

from sklearn_compose._typing import Array
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.table_solver import Solution, Solver
from sklearn_compose.training.useless_optima import trivial_loss

_PRICE = 0.1  # of the mean loss without aversion
_KEPT_GAIN = 0.5  # the least share of a classifier's gain over even odds that it keeps
_MOST_IN_UNITS = 0.45  # times 1 / mean loss: the variance is then convex, at that price too
_MAX_RETREATS = 12  # halvings, after which the aversion is as good as none


def minimise_automatically(
    solver: Solver,
    objective: RiskObjective,
    warm: Array | None,
    minimise: Callable[[RiskObjective, Array | None], Solution],
) -> tuple[RiskObjective, Solution]:
    """Return the objective with the aversion that was chosen, and its minimum.

    The risk of the plain fit is set to 1.1 times its mean loss. The minimum is no higher,
    and no risk is below the mean. A penalty can blur that argument, and a regression can still
    fall behind a constant, so the result is checked.
    """
    plain = minimise(objective.with_aversion(0.0), warm)
    losses = objective.row_losses(solver.rows.table, plain.snapshot.scores)
    trivial, budget = trivial_loss(solver, objective), _PRICE * losses.mean
    if not objective.is_regression:  # then even odds, whose risk is their loss, cannot win
        budget = min(budget, (1 - _KEPT_GAIN) * (trivial - plain.result.objective))
    floor = objective.precision(losses.mean, solver.rows.score_size(plain.x)).floor
    if plain.result.converged and budget > floor:
        aversion = _aversion_for(objective.risk, losses, budget)
        for _ in range(_MAX_RETREATS):
            chosen = objective.with_aversion(aversion)
            solution = minimise(chosen, plain.x)
            affordable = chosen.mean_loss(solution.snapshot.sums.moments) <= min(
                (1 + _PRICE) * losses.mean, trivial
            )
            if affordable or not solution.result.converged:
                return chosen, solution
            aversion /= 2
    return objective.with_aversion(0.0), plain


def _aversion_for(risk: Risk, losses: RowLosses, budget: float) -> float:
    """Return the aversion at which the risk is ``budget`` above the mean, within its range."""
    most = _MOST_IN_UNITS / losses.mean if risk.has_units else 1.0

    def excess(log_aversion: float) -> float:
        premium = replace(risk, aversion=math.exp(log_aversion)).value(losses) - losses.mean
        return math.log(max(premium / budget, 1e-300))

    if excess(top := math.log(most)) <= 0:
        return most
    # Every premium but the entropic one is linear, which the first secant step finds.
    return math.exp(optimize.brentq(excess, top - 30, top, xtol=1e-10))
