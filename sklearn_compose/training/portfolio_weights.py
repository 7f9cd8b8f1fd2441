"""Finding a portfolio's weights, which stay within its limits all the way."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.proximal.feasibility import search_feasible
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.objectives.losses import negative_return
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.continuation import minimise_risk
from sklearn_compose.training.table_solver import Solution, Solver


class UnboundedError(ValueError):
    """The limits let the objective fall without end."""


def portfolio_objective(solver: Solver, risk: Risk) -> RiskObjective:
    penalty, size = solver.penalty, solver.rows.n_unknowns
    typical = np.minimum(np.maximum(-penalty.lower, penalty.upper), abs(penalty.budget or 1) / size)
    return RiskObjective(risk, negative_return, unit=solver.rows.score_size(typical))


def find_weights(
    solver: Solver, objective: RiskObjective, warm: Array | None, tol: float, log: Log
) -> Solution:
    penalty = solver.penalty
    start = first_weights(penalty, solver.rows.n_unknowns) if warm is None else warm
    if np.isnan(start).any():
        start = _feasible_or_refuse(penalty, len(start))
    start = exactly_feasible(penalty, start)
    _refuse_unbounded(solver, objective.risk, start, log)
    solution = minimise_risk(solver, objective, start, tol, log)
    return solution._replace(certified=solution.result.converged)


def first_weights(penalty: Penalty, size: int) -> Array:
    """Return feasible weights, or NaN. Few differ from those held, so early steps are cheap."""
    weights = np.clip(penalty.anchor + np.zeros(size), penalty.lower, penalty.upper)
    if penalty.budget is not None and (weights.any() or np.isfinite(penalty.lower).all()):
        missing = penalty.budget - weights.sum()
        limit = penalty.upper if missing > 0 else penalty.lower
        room = np.minimum(np.abs(limit - weights), abs(missing))
        taken = np.clip(abs(missing) - (np.cumsum(room) - room), 0, room)
        weights = np.clip(weights + np.sign(missing) * taken, penalty.lower, penalty.upper)
    return nearest_feasible(penalty, weights, np.linspace(0.5, 1, size) * np.abs(weights).sum())


def _feasible_or_refuse(penalty: Penalty, size: int) -> Array:
    """Return feasible weights, or raise an error that says "infeasible" only if that is proven."""
    held = penalty.anchor + np.zeros(size)
    found = search_feasible(penalty, held)
    if found.point is not None:
        return found.point
    if found.proven_infeasible:
        conflict = "; ".join(_conflict(penalty, held))
        raise ValueError(f"The problem is infeasible: no weights meet all of these: {conflict}.")
    raise ValueError(
        "The solver found neither weights that meet the limits nor a proof that there are none. "
        "Limits that nearly repeat each other, or that leave almost no room, can cause this: "
        "remove or loosen one."
    )


def _conflict(penalty: Penalty, held: Array) -> list[str]:
    """Name an irreducible infeasible subset: drop each limit if the rest provably conflict."""
    assert penalty.limits is not None
    names = [*penalty.limits.names, penalty.limits.bounds_name, f"budget={penalty.budget}"]
    kept = np.ones(len(names), bool)
    for position in range(len(kept)):
        kept[position] = False
        some = replace(
            penalty,
            limits=penalty.limits.only(kept[:-2]),
            budget=penalty.budget if kept[-1] else None,
        )
        some = some if kept[-2] else replace(some, lower=-np.inf, upper=np.inf)
        kept[position] = not search_feasible(some, held).proven_infeasible
    return list(compress(names, kept))


def exactly_feasible(penalty: Penalty, weights: Array) -> Array:
    """Put the rounding error of the sum on one asset, sparing those at a kink or a bound."""
    weights = np.clip(weights, penalty.lower, penalty.upper)
    untraded = np.abs(weights - penalty.anchor) <= TOLERABLE * np.abs(penalty.anchor).sum()
    weights = np.clip(np.where(untraded, penalty.anchor, weights), penalty.lower, penalty.upper)
    if penalty.budget is not None:
        error = penalty.budget - weights.sum()
        room = penalty.upper - weights if error > 0 else weights - penalty.lower
        able = np.flatnonzero((room >= abs(error)) & ~penalty.at_kink(weights))
        if able.size:
            weights[able[np.abs(weights[able]).argmax()]] += error
        elif abs(error) > 1e-13:
            return nearest_feasible(penalty, weights)
    return weights


def open_direction(penalty: Penalty, move: Array) -> Array | None:
    """Return the part of a move that could go on for ever, if that is nearly all of it."""
    direction = np.where(np.isinf(np.where(move > 0, penalty.upper, penalty.lower)), move, 0.0)
    size = np.abs(direction).sum()
    balanced = penalty.budget is None or abs(direction.sum()) <= 1e-9 * size
    allowed = size > 0 and (penalty.limits is None or penalty.limits.allow_ray(direction / size))
    return direction / size if allowed and balanced else None


def _refuse_unbounded(solver: Solver, risk: Risk, start: Array, log: Log) -> None:
    """Make the log raise as soon as the weights move along a ray of endless gain."""
    penalty, table, report = solver.penalty, solver.rows.table, log.callback

    def check(number: int, epoch: Epoch, x: Array) -> bool | None:
        direction = None if np.any(penalty.l2) else open_direction(penalty, x - start)
        if direction is not None:
            losses = RowLosses.on(table, table.vector(lambda block: -block.dot(direction)))
            slope = risk.recession(losses) + sum(
                np.sum(k.weight * np.abs(direction)) for k in penalty.kinks
            )
            if slope < -1e-9 * solver.rows.score_size(direction):
                raise UnboundedError(
                    "The problem is unbounded: some mix of the assets gains more than its risk "
                    "costs at any size, as one does when there are more assets than dates. Set "
                    "bounds, or an L2 penalty with alpha, or raise risk_aversion."
                )
        return report(number, epoch, x) if report else None

    log.callback = check
