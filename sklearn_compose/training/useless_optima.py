"""Warnings of optima that are of no use as models, with advice on what to change.

A classifier has "even odds" if it gives every class the same probability in every row.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import Block
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.continuation import minimise_risk
from sklearn_compose.training.table_solver import Solution, Solver

_WORSE = 1 + 1e-6  # a loss that is this many times a constant's is not a rounding error
_EVEN = 1e-3  # log losses with a smaller deviation and gain are those of even odds
_NEARLY_ALL = 0.99  # a model that gives one class to this share of the rows is all but constant
_NOTICEABLE = 0.01  # a loss of accuracy that is more than a few rows changing sides
_REFINEMENTS = 3  # of the aversion at which a classifier collapses; each gains about a digit


def trivial_loss(solver: Solver, objective: RiskObjective) -> float:
    """Return the mean loss of even odds, or of a constant, which without an intercept is zero."""
    if not objective.is_regression:
        return math.log(max(solver.rows.n_scores, 2))
    table, loss, width = solver.rows.table, objective.loss, objective.width
    targets, constant = RowLosses.on(table, table.vector(lambda block: block.targets)), 0.0
    if table.intercept:
        constant = targets.mean if loss is squared_error else targets.tail_edge(0.5)
    return float(targets.average(lambda values: loss(constant, values, width)[0]))


def warn_if_worse_than_constant(solver: Solver, objective: RiskObjective, fit: Solution) -> None:
    if objective.risk.is_mean or not fit.result.converged:
        return
    ours, theirs = objective.mean_loss(fit.snapshot.sums.moments), trivial_loss(solver, objective)
    if ours <= theirs:
        return
    floor = objective.precision(theirs, solver.rows, fit.x).floor
    if ours > _WORSE * theirs + floor:
        units, few = objective.risk.units_remark, objective.observations
        warn(
            f"The fit is worse than a constant: its mean training loss is {ours:.3g}, against "
            f"{theirs:.3g}. risk_aversion={objective.risk.aversion:g} {units} is so large for "
            f"this target that a few {few} decide the model. Lower it, or set "
            'risk_aversion="auto".',
            cause="worse than a constant",
        )


def warn_if_even_odds(solver: Solver, objective: RiskObjective, fit: Solution) -> None:
    """Warn of a classifier that gives every class the same probability in every row."""
    even, mean = trivial_loss(solver, objective), objective.mean_loss(fit.snapshot.sums.moments)
    if abs(mean - even) > _EVEN or not fit.result.converged:
        return
    if objective.row_losses(solver.rows.table, fit.snapshot.scores).variance > _EVEN**2:
        return
    limit = collapse_aversion(solver, objective)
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


def collapse_aversion(solver: Solver, objective: RiskObjective) -> float:
    """Return an aversion just below the one from which even odds are a classifier's optimum.

    At even odds all losses are equal, where a risk that is not smooth has a kink. A direction
    leads downhill from there while the mean loss falls faster than ``aversion * spread`` grows.
    Each fit's own direction does so up to a higher aversion than the fit's, so refitting raises
    the bound (Dinkelbach's method). The result is 0 if no direction leads downhill, and infinite
    for a smooth risk, which only approaches even odds.
    """
    zero = np.zeros(solver.rows.n_unknowns)
    x = solver.approach(objective.plain, zero).x
    limit = _downhill_limit(solver, objective, x)
    if limit == 0:
        return 0.0
    if objective.risk.is_smooth:
        return math.inf
    for _ in range(_REFINEMENTS):
        stage = objective.with_aversion(0.99 * limit)
        x = minimise_risk(solver, stage, x, 1e-6, Log(50)).x
        limit = max(limit, _downhill_limit(solver, objective, x))
    return limit


def _downhill_limit(solver: Solver, objective: RiskObjective, x: Array) -> float:
    """Return the aversion up to which a small step from even odds towards ``x`` is a gain."""
    table, loss, point = solver.rows.table, objective.loss, solver.rows.unflatten(x)

    def rate(block: Block) -> Array:
        scores = block.dot(point)
        slopes = loss(np.zeros_like(scores), block.targets, 0.0)[1] * scores
        return slopes.reshape(-1, len(block)).sum(axis=0)

    rates = objective.pooled(table, table.vector(rate))
    gain = -rates.mean - np.sum(solver.penalty.l1 * np.abs(x))
    if gain <= _EVEN**2:
        return 0.0
    return gain / (replace(objective.risk, aversion=1.0).value(rates) - rates.mean)


def warn_if_ruined(
    weights: Array,
    positive: Mask,
    classes: np.ndarray,
    scores: Array,
    unconstrained: Callable[[], Array],
    certified: bool,
) -> None:
    """Warn of a model that a fairness bound has ruined, or that predicts a single class.

    Where the model without the bound is poor too, a fault is seldom the bound's. But a certified
    model that is less accurate than a constant is always reported.
    """
    majority = max(float(weights @ positive), float(weights @ ~positive))

    def accuracy(scores: Array) -> float:
        return float(weights @ ((scores > 0) == positive))

    def fault(scores: Array) -> str | None:
        shares = [weights @ (scores <= 0), weights @ (scores > 0)]
        label = classes.tolist()[np.argmax(shares)]
        if min(shares) == 0:
            return f"predicts only one class, {label!r}, on the training data"
        if max(shares) > _NEARLY_ALL:
            return f"predicts one class, {label!r}, for {max(shares):.1%} of the training rows"
        return inaccuracy(scores)

    def inaccuracy(scores: Array) -> str | None:
        if accuracy(scores) < majority - 1e-12:
            return f"has an accuracy of {accuracy(scores):.3f}, below the majority's {majority:.3f}"
        return None

    if not (found := fault(scores)):
        return
    more_rows = "certify it on more rows, " if certified else ""
    remedy = f"Loosen the bound, {more_rows}or merge small groups."
    if not fault(free := unconstrained()):
        advice = f"Without the bound it does not. {remedy}"
    elif accuracy(scores) < min(majority, accuracy(free)) - _NOTICEABLE:
        found = inaccuracy(scores)
        advice = f"Without the bound it has {accuracy(free):.3f}. {remedy}"
    elif "only one" in found:
        advice = (
            "That meets any bound trivially, and the model without the bound is little better. "
            "Balance the classes with sample_weight, or add features."
        )
    elif certified and (found := inaccuracy(scores)):
        advice = (
            f"Without the bound it has {accuracy(free):.3f}. Unless the classes are weighted on "
            "purpose, add features or calibrate the probabilities."
        )
    else:
        return
    warn(f"The model {found}. {advice}", cause="useless under the bound")
