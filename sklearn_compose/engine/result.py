"""What a run of the engine reports."""

import enum
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.schedule import Schedule


class Status(enum.Enum):
    """Why a run ended."""

    CONVERGED = "the optimality measure is within tol"
    MAX_ITER = "max_iter was reached"
    STALLED = "rounding errors hide any further progress"
    INFEASIBLE = "no point was found that meets the constraints"
    DIVERGED = "the objective grew, so the steps are too long or the batches too small"
    STOPPED = "a callback asked to stop"


class Epoch(NamedTuple):
    """The state after an epoch. Oracle calls and seconds are running totals."""

    objective: float
    optimality: float
    oracle_calls: int
    seconds: float


#: Called with the number of an epoch, its record and its point. A true result stops the fit.
Callback = Callable[[int, Epoch, Array], bool | None]


@dataclass
class Log:
    """The epochs of a fit, which may span several problems, and its budget of them."""

    max_epochs: int
    callback: Callback | None = None
    epochs: list[Epoch] = field(default_factory=list)
    #: For each epoch, the names of its metric and of its kind.
    labels: list[tuple[str, str]] = field(default_factory=list)
    oracle_calls: int = 0
    stopped: bool = False
    started: float = field(default_factory=time.perf_counter)

    def record(self, objective: float, optimality: float, x: Array, label: tuple[str, str]) -> None:
        self.labels.append(label)
        seconds = time.perf_counter() - self.started
        self.epochs.append(Epoch(objective, optimality, self.oracle_calls, seconds))
        if self.callback is not None:
            self.stopped = bool(self.callback(len(self.epochs), self.epochs[-1], x))

    @property
    def exhausted(self) -> bool:
        return self.stopped or len(self.epochs) >= self.max_epochs

    @property
    def status(self) -> Status:
        """Why a fit that has not converged ends here."""
        if self.stopped:
            return Status.STOPPED
        return Status.MAX_ITER if self.exhausted else Status.STALLED

    def history(self) -> dict[str, Array]:
        """Return one array for each field of `Epoch`."""
        return {
            name: np.array([getattr(epoch, name) for epoch in self.epochs])
            for name in Epoch._fields
        }


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    x : ndarray
        The snapshot with the lowest objective.
    objective : float
        The objective at ``x``, penalty included.
    optimality : float
        An estimate of the last snapshot's relative gap to the optimum. It is infinite if the
        gap could not be measured.
    status : Status
        Why the run ended.
    method : {"sock", "nock"}
        The method that ran.
    lipschitz, strong_convexity : float
        ``L`` and ``mu``, in the metric of the last epoch.
    schedule : Schedule
        The constants of the last epoch.
    history : dict of ndarray
        ``objective``, ``optimality``, ``oracle_calls`` and ``seconds`` after each epoch.
    """

    x: Array
    objective: float
    optimality: float
    status: Status
    method: str
    lipschitz: float
    strong_convexity: float
    schedule: Schedule
    history: dict[str, Array]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def cut_short(self, status: Status, residual: float) -> Self:
        """Return this stage's result as that of a longer fit that could not be finished."""
        return replace(self, status=status, optimality=max(self.optimality, residual))
