"""Aversions and penalties that suit the data: ``risk_aversion="auto"``, and the default grids."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.problem import Problem, trivial_loss, with_aversion
from sklearn_compose.training.risks import fit_risk
from sklearn_compose.training.solving import Solution

#: The most that "auto" lets the mean loss rise, as a share of the mean loss at zero aversion.
_MAX_RISE = 0.1
#: Its target for ``risk / mean_loss - 1`` on the losses of the fit at zero aversion. On 60 real
#: tables this cut the held-out tail 1.4% more than 0.1 did.
_PREMIUM = 0.2
_KEPT_GAIN = 0.5  # the least share of a classifier's gain over even odds that it keeps
_MAX_HALVINGS = 12  # after which the aversion is as good as none

#: A search's targets. The aversion that meets the last one raises the mean loss by about 3%.
_PREMIUMS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8])
#: Ridge penalties, as multiples of the curvature that one row gives a typical column.
_RIDGE = np.array([0.1, 1, 10, 100])
#: L1 penalties, as shares of the one at which a typical coefficient becomes zero.
_LASSO = np.geomspace(1e-3, 0.3, 5)


def fit_automatically(
    problem: Problem[RiskObjective], warm: Array | None, tol: float, log: Log
) -> Solution:
    """Return the minimum at as much aversion as costs at most a tenth of the mean loss.

    The first aversion tried makes ``risk = (1 + _PREMIUM) * mean loss`` for the fit at zero
    aversion. The minimum at that aversion has no higher risk, and no risk is below the mean, so
    the mean loss rises by less than the premium; as a rule by far less. The aversion is halved
    while the rise exceeds ``_MAX_RISE``, or the mean loss is above a constant model's.
    """
    plain = fit_risk(with_aversion(problem, 0.0), warm, tol, log)
    ceiling = min((1 + _MAX_RISE) * plain.mean_loss, trivial_loss(problem))
    (aversion,) = _priced_aversions(plain, np.array([_PREMIUM]))
    if plain.result.converged and aversion:
        for _ in range(_MAX_HALVINGS):
            solution = fit_risk(with_aversion(problem, aversion), plain.x, tol, log)
            if solution.mean_loss <= ceiling or not solution.result.converged:
                return solution
            aversion /= 2
    return plain


def tail_aversions(plain: Solution) -> Array:
    """Return the aversions for a search that judges by the tail of the losses alone.

    They are those that raise the mean loss only a little. The tail is no judge of larger ones: it
    would give up any mean loss, and prefers even odds to every classifier.
    """
    return np.unique(_priced_aversions(plain, _PREMIUMS))


def scaled_alphas(problem: Problem[RiskObjective], l1_ratio: float) -> Array:
    """Return strengths of the penalty that suit the columns."""
    table = problem.table
    if l1_ratio:
        return np.median(slopes_at_zero(problem).max(axis=0)) * _LASSO / l1_ratio
    variances = table.total(lambda b: b.gram_diagonal(b.weights))[: len(table.centre)]
    typical = np.median(variances[variances > 0]) if variances.any() else 0.0
    curvature = 1.0 if problem.objective.is_regression else 0.25  # of the loss, at a score of 0
    return curvature * typical * _RIDGE / table.n_rows


def slopes_at_zero(problem: Problem[RiskObjective]) -> Array:
    """Return ``abs(gradient of the mean loss)`` at zero, of shape (n_scores, n_features)."""
    table = problem.table
    sums = table.sweep(problem.objective.formula(), table.unflatten(problem.zero()))[1]
    gradient = sums.jacobian[:, 0].sum(axis=0).reshape(-1, table.width)
    return np.abs(gradient[:, : len(table.centre)])


def _priced_aversions(plain: Solution, premiums: Array) -> list[float]:
    """Return the aversions at which ``risk / mean_loss - 1`` equals each of ``premiums``.

    The losses are those of ``plain``, the fit at zero aversion. A classifier's premiums are scaled
    down until predicting even odds, which has no spread, cannot be the optimum.
    """
    table = plain.problem.table
    objective = plain.problem.objective
    losses = objective.row_losses(table, plain.snapshot.scores)
    budgets = premiums * losses.mean
    if not objective.is_regression and budgets.any():
        gain = trivial_loss(plain.problem) - plain.result.objective
        budgets *= min(1.0, (1 - _KEPT_GAIN) * gain / budgets.max())
    floor = objective.precision(losses.mean, table, plain.x).floor
    most = objective.risk.max_automatic_aversion(objective.range_below_mean(losses))
    return [_aversion_for(objective.risk, losses, b, most) if b > floor else 0.0 for b in budgets]


def _aversion_for(risk: Risk, losses: RowLosses, budget: float, most: float) -> float:
    """Return the aversion, up to ``most``, at which the risk is ``budget`` above the mean."""

    def excess(log_aversion: float) -> float:
        premium = replace(risk, aversion=math.exp(log_aversion)).value(losses) - losses.mean
        return math.log(max(premium / budget, 1e-300))

    top = math.log(most)
    if excess(top) <= 0:
        return most
    # Every premium but the entropic one is linear, which the first secant step finds.
    return math.exp(optimize.brentq(excess, top - 30, top, xtol=1e-10))
