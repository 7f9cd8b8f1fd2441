"""Logistic regression subject to ``|cov(group indicator, score)| <= bound`` for every group.

Those constraints are linear in the coefficients, so the problem is convex.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.training.fair.goals import LogLoss


def bound_covariances(
    goal: LogLoss, bound: float, warm: Array | None, tol: float, log: Log
) -> Result:
    solver, parity = goal.solver, goal.parity
    start = solver.worth_resuming(goal.objective, warm)
    start = solver.pilot_start(goal.objective) if start is None else start
    # Each constraint is divided by its group's deviation, to be of order 1.
    shares = parity.masses.sum(axis=1)[: 1 if parity.n_groups == 2 else None]
    deviations = np.sqrt(shares * (1 - shares)) + 1e-150  # not 0 for a single group
    covariances = parity.covariances(np.eye(2 * parity.n_groups))[: len(shares)]
    rows, feasibility = np.kron(covariances / deviations[:, None], [0, 1]), max(tol, 1e-12)
    levels = np.tile(np.clip(bound / deviations - feasibility, 0, 1e100), 2)
    objective = replace(goal.objective, matrix=np.vstack([rows, -rows]), levels=levels)
    lagrangian = AugmentedLagrangian(np.zeros(len(levels)))
    return solver.solve_constrained(objective, lagrangian, start, tol, feasibility, log).result
