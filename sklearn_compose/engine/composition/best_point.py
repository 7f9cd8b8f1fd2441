"""The lowest point that a run has evaluated."""

from collections.abc import Iterable
from typing import Any

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import GradientEstimate, Problem


class BestPointRecorder:
    """A problem that remembers its best snapshot, and changes nothing about the run.

    The last snapshot need not be the best: the paper's schedules accept any, and a line search
    passes over points that gain too little and accepts rises that are within rounding.
    """

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._problem, self._penalty = problem, penalty
        self.best: Point | None = None

    @property
    def oracle_calls(self) -> int:
        return self._problem.oracle_calls

    @oracle_calls.setter
    def oracle_calls(self, count: int) -> None:
        self._problem.oracle_calls = count

    def snapshot(self, x: Array) -> Any:
        point = Point.at(self._problem.snapshot(x), self._penalty)
        if self.best is None or point.objective <= self.best.objective:
            self.best = point
        return point.snapshot

    def estimates(
        self, snapshot: Any, batch_sizes: tuple[int, ...], count: int
    ) -> Iterable[GradientEstimate]:
        return self._problem.estimates(snapshot, batch_sizes, count)
