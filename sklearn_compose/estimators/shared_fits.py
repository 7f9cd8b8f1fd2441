"""Fits of one estimator at many aversions and penalties, which all solve the same problem."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array
from sklearn_compose.estimators.progress import is_watched, with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.training.batched_path import minimise_together
from sklearn_compose.training.method import can_batch
from sklearn_compose.training.problem import Problem, UnboundedError, elastic_net, with_risk
from sklearn_compose.training.solving import Solution

#: The number of aversions that a search takes from the whole range of a path.
_WIDE_POINTS = 10
#: With this many rows for each unknown, no penalty can gain more than a thousandth of the loss.
_AMPLE_ROWS = 1000


class Fit(NamedTuple):
    """A fitted copy of the estimator, and the solution that its attributes describe."""

    model: Any
    solution: Solution


@contextmanager
def open_fits(
    model: RiskEstimator, X: Any, y: Any, params: dict[str, Any]
) -> Iterator["SharedFits"]:
    """Have a copy of an unfitted model read the data once. ``params`` are those of its ``fit``."""
    for name in params.keys() - {"sample_weight"}:
        if not has_fit_parameter(model, name):
            raise ValueError(f"{type(model).__name__} takes no {name}.")
    template = copy.copy(model)
    template.risk_aversion = 0.0
    with template._problem(X, y, **params) as problem:
        yield SharedFits(template, problem, (X, y, params.get("sample_weight")))


@dataclass(frozen=True, eq=False)
class SharedFits:
    """Solves a problem, and returns each solution as a fitted estimator."""

    #: The estimator that posed the problem. It has the attributes that come from the data alone.
    template: RiskEstimator
    problem: Problem
    #: What callbacks are shown: X, y and the weights.
    shown: tuple[Any, Any, Any]

    def path_aversions(self, size: int = _WIDE_POINTS) -> Array:
        """Return a path's default grid."""
        return self.template._path_aversions(self.problem, size, lambda: self._plain.solution)

    def tail_aversions(self) -> Array:
        """Return the default grid of a search that judges by the tail of the losses."""
        found = self.template._tail_aversions(lambda: self._plain.solution)
        return self.path_aversions() if found is None else found

    def search_alphas(self) -> Array:
        """Return the model's own ``alpha``, and unless rows abound some that suit the columns."""
        table = self.problem.table
        if table.n_rows >= _AMPLE_ROWS * table.n_unknowns:
            return np.array([self.template.alpha], float)
        return np.unique(np.append(self.template._scaled_alphas(self.problem), self.template.alpha))

    def check(self, aversions: Array, alphas: Iterable[float]) -> None:
        """Refuse grids with values that the estimator does not take."""
        for aversion in np.sort(aversions)[[0, -1]]:
            self._model(aversion)._risk()
        for alpha in alphas:
            check_number("alpha", float(alpha))

    def at_alpha(self, alpha: float) -> Self:
        """Return the fits with another strength of the penalty, on the same table."""
        template = copy.copy(self.template)
        template.alpha = float(alpha)
        strengths = elastic_net(self.problem.table, alpha, template.l1_ratio)
        problem = replace(self.problem, penalty=replace(self.problem.penalty, **strengths))
        return replace(self, template=template, problem=problem)

    def along(self, aversions: Array) -> list[Fit | UnboundedError]:
        """Return the fit at each aversion, which equals a separate fit to within ``tol``."""
        grid, positions = np.unique(aversions, return_inverse=True)
        self.check(grid, [])
        batched = can_batch(self.problem, len(grid)) and not is_watched(self.template)
        fits = list(self._in_batch(grid) if batched else self._in_turn(grid))
        return [fits[position] for position in positions]

    def _in_turn(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        """Start each fit from the last, unless that may be a local minimum."""
        start = None
        for aversion in grid:
            try:
                fit = self._fit(aversion, start) if aversion else self._plain
            except UnboundedError as error:
                yield error
            else:
                start = fit.solution.x if fit.solution.certified else None
                yield fit

    def _in_batch(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        """Fit the lowest aversion alone, and the others with shared passes over the rows."""
        first = self._fit(grid[0]) if grid[0] else self._plain
        yield first
        # Nearly equal losses are summed about a shift of their own, which a batch cannot share.
        if self.problem.objective.loss_shift(first.solution.snapshot) != 0:
            yield from self._in_turn(grid[1:])
            return
        template = self.template
        for solution in minimise_together(
            first.solution, grid[1:], template.tol, template.max_iter
        ):
            model = self._model(solution.problem.objective.risk.aversion)
            model._record(solution)
            yield Fit(model, solution)

    @cached_property
    def _plain(self) -> Fit:
        """The fit at zero aversion, which default grids and a path then share."""
        return self._fit(0.0)

    def _model(self, aversion: float) -> RiskEstimator:
        model = copy.copy(self.template)
        model.risk_aversion = float(aversion)
        return model

    def _fit(self, aversion: float, start: Array | None = None) -> Fit:
        @with_callbacks
        def fit(model: RiskEstimator) -> Fit:
            problem = with_risk(self.problem, model._risk())
            with model._logging(problem, *self.shown) as log:
                solution = model._minimise(problem, start, log)
                model._record(solution)
            return Fit(model, solution)

        return fit(self._model(aversion))
