"""Warnings of optima that are of no use as models, with advice on what to change.

A classifier has "even odds" if it gives every class the same probability in every row.
"""

import math
from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import Block
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.problem import Problem, trivial_loss, with_aversion
from sklearn_compose.training.risks import minimise_risk
from sklearn_compose.training.solving import Solution, approach

_WORSE = 1 + 1e-6  # a loss that is this many times a constant's is not a rounding error
_EVEN = 1e-3  # log losses with a smaller deviation and gain are those of even odds
_REFINEMENTS = 3  # of the aversion at which a classifier collapses; each gains about a digit


def warn_if_useless(fit: Solution) -> None:
    """Warn of a regression that is worse than a constant, or a classifier that has even odds."""
    if fit.result.converged and fit.problem.objective.is_regression:
        _warn_if_worse_than_constant(fit)
    elif fit.result.converged and fit.problem.objective.saturates:
        _warn_if_even_odds(fit)


def _warn_if_worse_than_constant(fit: Solution) -> None:
    problem = fit.problem
    objective = problem.objective
    if objective.risk.is_mean:
        return
    ours = fit.mean_loss
    theirs = trivial_loss(problem)
    if ours <= theirs:
        return
    floor = objective.precision(theirs, problem.table, fit.x).floor
    if ours > _WORSE * theirs + floor:
        units = objective.risk.units_remark
        few = "groups" if objective.over_groups else "rows"
        warn(
            f"The fit is worse than a constant: its mean training loss is {ours:.3g}, against "
            f"{theirs:.3g}. risk_aversion={objective.risk.aversion:g} {units} is so large for "
            f"this target that a few {few} decide the model. Lower it, or set "
            'risk_aversion="auto".',
            cause="worse than a constant",
        )


def _warn_if_even_odds(fit: Solution) -> None:
    """Warn of a classifier that gives every class the same probability in every row."""
    problem = fit.problem
    objective = problem.objective
    even = trivial_loss(problem)
    mean = fit.mean_loss
    if abs(mean - even) > _EVEN:
        return
    if objective.row_losses(problem.table, fit.snapshot.scores).variance > _EVEN**2:
        return
    limit = collapse_aversion(problem)
    if limit <= 0:
        advice = "So does the fit without aversion: lower alpha, or check the features."
    elif math.isinf(limit):
        advice = 'Lower risk_aversion, which has units of 1 / loss, or set it to "auto".'
    else:
        digit = 10.0 ** (math.floor(math.log10(limit)) - 1)
        advice = f'It learns at "auto", or at any aversion below {limit // digit * digit:.2g}.'
    warn(
        f"The classifier predicts even odds for every row: at risk_aversion="
        f"{objective.risk.aversion:g} that is the optimum, since equal losses have no spread. "
        + advice,
        cause="even odds",
    )


def collapse_aversion(problem: Problem[RiskObjective]) -> float:
    """Return an aversion just below the one from which even odds are a classifier's optimum.

    At even odds all losses are equal, where a risk that is not smooth has a kink. A direction
    leads downhill from there while the mean loss falls faster than ``aversion * spread`` grows.
    Each fit's own direction does so up to a higher aversion than the fit's, so refitting raises
    the bound (Dinkelbach's method). The result is 0 if no direction leads downhill, and infinite
    for a smooth risk, which only approaches even odds.
    """
    objective = problem.objective
    x = approach(problem.with_objective(objective.plain), problem.zero()).x
    limit = _downhill_limit(problem, x)
    if limit == 0:
        return 0.0
    if objective.risk.is_smooth:
        return math.inf
    for _ in range(_REFINEMENTS):
        stage = with_aversion(problem, 0.99 * limit)
        x = minimise_risk(stage, x, 1e-6, Log(50)).x
        limit = max(limit, _downhill_limit(problem, x))
    return limit


def _downhill_limit(problem: Problem[RiskObjective], x: Array) -> float:
    """Return the aversion up to which a small step from even odds towards ``x`` is a gain."""
    objective = problem.objective
    table = problem.table
    loss = objective.loss
    point = problem.table.unflatten(x)

    def rate(block: Block) -> Array:
        scores = block.dot(point)
        slopes = loss(np.zeros_like(scores), block.targets, 0.0)[1] * scores
        return slopes.reshape(-1, len(block)).sum(axis=0)

    rates = objective.pooled(table, table.vector(rate))
    gain = -rates.mean - np.sum(problem.penalty.l1 * np.abs(x))
    if gain <= _EVEN**2:
        return 0.0
    return gain / (replace(objective.risk, aversion=1.0).value(rates) - rates.mean)
