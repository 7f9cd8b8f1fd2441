"""The reference solver, and the comparison of its objective with ours."""

from typing import Any

import cvxpy as cp
import numpy as np


class Verdict(Exception):
    """Ends a problem early. Its arguments are the outcome and the reason."""


def solve(objective: Any, constraints: list[Any], variable: cp.Variable) -> np.ndarray | None:
    for settings in ({}, {"max_step_fraction": 0.7}):
        try:
            cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **settings)
        except cp.SolverError:
            continue
        if variable.value is not None:
            return variable.value
    return None


def verdict(ours: float, theirs: float | None, tolerance: float, floor: float) -> str:
    if theirs is None:
        return "unchecked"
    return "optimal" if ours <= theirs + tolerance * abs(theirs) + floor else "wrong"
