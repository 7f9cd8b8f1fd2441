"""Fits of one estimator at many aversions and penalties, which all solve the same problem."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array
from sklearn_compose.estimators.progress import is_watched, reporting, with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.training.portfolio_problem import UnboundedError
from sklearn_compose.training.risk_problem import Optimum, RiskProblem


class Fit(NamedTuple):
    """A fitted copy of the estimator, and the optimum that its attributes describe."""

    model: Any
    optimum: Optimum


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
    """Solves a problem, and returns each optimum as a fitted estimator."""

    #: The estimator that posed the problem. It has the attributes that come from the data alone.
    template: RiskEstimator
    problem: RiskProblem
    #: What callbacks are shown: X, y and the weights.
    shown: tuple[Any, Any, Any]

    def check(self, aversions: Array, alphas: Iterable[float]) -> None:
        """Refuse grids with values that the estimator does not take."""
        for aversion in np.sort(aversions)[[0, -1]]:
            self._model(aversion)._risk()
        for alpha in alphas:
            check_number("alpha", float(alpha))

    def at_alpha(self, alpha: float) -> Self:
        return replace(self, problem=self.problem.at_alpha(float(alpha)))

    def plain(self) -> Optimum:
        """Return the optimum at zero aversion, which default grids and a path then share."""
        return self._plain_fit.optimum

    def along(self, aversions: Array) -> list[Fit | UnboundedError]:
        """Return the fit at each aversion, which equals a separate fit to within ``tol``."""
        grid, positions = np.unique(aversions, return_inverse=True)
        self.check(grid, [])
        batched = self.problem.can_batch(len(grid)) and not is_watched(self.template)
        fits = list(self._in_batch(grid) if batched else self._in_turn(grid))
        return [fits[position] for position in positions]

    def _in_turn(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        """Start each fit from the last, unless that may be a local minimum."""
        start = None
        for aversion in grid:
            try:
                fit = self._fit(aversion, start) if aversion else self._plain_fit
            except UnboundedError as error:
                yield error
            else:
                start = fit.optimum.solution.x if fit.optimum.solution.certified else None
                yield fit

    def _in_batch(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        """Fit the lowest aversion alone, and the others with shared passes over the rows."""
        yield (first := self._fit(grid[0]) if grid[0] else self._plain_fit)
        objective, solution, _ = first.optimum
        # Nearly equal losses are summed about a shift of their own, which a batch cannot share.
        if objective.loss_shift(solution.snapshot) != 0:
            yield from self._in_turn(grid[1:])
            return
        for optimum in self.problem.solve_batch(grid[1:], first.optimum):
            model = self._model(optimum.objective.risk.aversion)
            model._record(self.problem, optimum)
            yield Fit(model, optimum)

    @cached_property
    def _plain_fit(self) -> Fit:
        return self._fit(0.0)

    def _model(self, aversion: float) -> RiskEstimator:
        model = copy.copy(self.template)
        model.risk_aversion, model.alpha = float(aversion), self.problem.alpha
        return model

    def _fit(self, aversion: float, start: Array | None = None) -> Fit:
        @with_callbacks
        def fit(model: RiskEstimator) -> Fit:
            attributes = partial(model._attributes, self.problem.solver)
            with reporting(model, attributes, *self.shown) as callback:
                optimum = self.problem.solve(aversion, start=start, callback=callback)
                model._record(self.problem, optimum)
            return Fit(model, optimum)

        return fit(self._model(aversion))
