"""The join between an objective on some rows and the engine."""

from dataclasses import dataclass
from typing import NamedTuple, cast

from sklearn_compose._typing import Array
from sklearn_compose.data.rows import Rows
from sklearn_compose.engine import driver
from sklearn_compose.engine.adaptive import AdaptivePlanner
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.base import Objective
from sklearn_compose.objectives.problem import LinearProblem, Snapshot


class Solution(NamedTuple):
    """The engine's result, and the snapshot at it."""

    result: Result
    snapshot: Snapshot

    @property
    def x(self) -> Array:
        return self.result.x


@dataclass(frozen=True)
class Solver:
    """Minimises one objective after another, on the same rows with the same penalty."""

    rows: Rows
    penalty: Penalty
    method: str

    def solve(
        self, objective: Objective, start: Array, tol: float, log: Log, *, polish: bool = True
    ) -> Solution:
        problem = LinearProblem(self.rows, objective)
        planner = AdaptivePlanner(problem, self.method)
        result, point = driver.solve(
            problem, self.penalty, start, planner, tol=tol, log=log, polish=polish
        )
        return Solution(result, cast(Snapshot, point.snapshot))

    def approach(
        self, objective: Objective, start: Array, tol: float = 1e-3, max_epochs: int = 100
    ) -> Solution:
        """Solve roughly and off the record, for a starting point."""
        return self.solve(objective, start, tol, Log(max_epochs), polish=False)
