"""Fits of one estimator at many aversions and penalties, which share one reading of the data."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.progress import is_watched, reporting_log, with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.batched_path import minimise_together
from sklearn_compose.training.portfolio_weights import UnboundedError
from sklearn_compose.training.starts import certify, deepen, descend
from sklearn_compose.training.table_solver import Sample, Solution, Solver


class Fit(NamedTuple):
    """A fitted model, with the mean and the spread of its training losses."""

    model: Any
    mean: float
    spread: float


def check_grid(name: str, values: Any) -> Array:
    try:
        grid = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from error
    if grid.ndim != 1 or not grid.size:
        raise ValueError(f"{name} must be a non-empty list; got shape {grid.shape}.")
    return grid


@contextmanager
def open_fits(
    model: RiskEstimator, X: Any, y: Any, params: dict[str, Any], quiet: bool = False
) -> Iterator["SharedFits"]:
    """Read the data for an unfitted model. Unless ``quiet``, useless optima draw warnings."""
    model.set_params(risk_aversion=0.0)._check_arguments()
    for name in params.keys() - {"sample_weight"}:
        if not has_fit_parameter(model, name):
            raise ValueError(f"{type(model).__name__} takes no {name}.")
    sample, limits = model._sample(X, y, **params)
    with model._solver(sample, **limits) as solver:
        shown = X, y, params.get("sample_weight")
        yield SharedFits(model, solver, model._objective(solver), sample, limits, shown, quiet)


@dataclass(frozen=True, eq=False)
class SharedFits:
    """A model that has read its data, and a solver on them."""

    template: RiskEstimator
    solver: Solver
    objective: RiskObjective
    sample: Sample
    limits: dict[str, Any]
    #: What callbacks are shown: X, y and the weights.
    shown: tuple[Any, Any, Any]
    quiet: bool

    def at_alpha(self, alpha: float) -> "SharedFits":
        template = copy.copy(self.template).set_params(alpha=float(alpha))
        template._check_arguments()
        solver = replace(self.solver, penalty=template._penalty(self.sample, **self.limits))
        return replace(self, template=template, solver=solver)

    def aversion_grid(self, size: int) -> Array:
        return self.template._aversion_grid(self.solver, lambda: self.plain[0].mean, size)

    def along(self, aversions: Array) -> list[Fit | UnboundedError]:
        """Return the fit at each aversion, which is the cold fit to within ``tol``."""
        grid, positions = np.unique(aversions, return_inverse=True)
        for aversion in grid[[0, -1]]:
            self._model(aversion)._check_arguments()
        fits = list(self._together(grid) if self._can_share_passes(grid) else self._in_turn(grid))
        return [fits[position] for position in positions]

    def _in_turn(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        """Start each fit from the last, until a minimum may be local and so depend on its start."""
        warm = None
        for aversion in grid:
            try:
                fit, solution = self._fit(aversion, warm) if aversion else self.plain
            except UnboundedError as error:
                yield error
            else:
                warm = solution.x if solution.certified else None
                yield fit

    def _together(self, grid: Array) -> Iterator[Fit | UnboundedError]:
        solver, tol, max_iter = self.solver, self.template.tol, self.template.max_iter
        first, low = self._fit(grid[0]) if grid[0] else self.plain
        yield first
        if low.snapshot.formula.params[1]:  # the losses are nearly equal: no sweep can be shared
            yield from self._in_turn(grid[1:])
            return
        objectives = list(map(self.objective.with_aversion, grid[1:]))
        found = minimise_together(
            solver, objectives, low, lambda high: self._fit(high.risk.aversion)[1], tol, max_iter
        )
        for objective, (solution, log) in zip(objectives, found, strict=True):
            if solution.result.converged:
                solution = certify(solver, objective, solution)
            else:
                log.max_epochs = max_iter
                solution = descend(solver, objective, solution.x, tol, log)
                solution = deepen(solver, objective, solution, tol, log)
            yield self._reported(self._model(objective.risk.aversion), objective, solution, log)

    def _can_share_passes(self, grid: Array) -> bool:
        """Whether the table is large, the risk is smooth, and nobody watches single fits."""
        model, rows = self.template, self.solver.rows
        smooth = type(self.objective.risk) is Variance and rows.n_scores == 1
        free = not hasattr(model, "budget") and model.solver != "nock" and not is_watched(model)
        return (
            len(grid) > 3 and rows.pilot_is_sample and smooth and free and self.sample.cells is None
        )

    @cached_property
    def plain(self) -> tuple[Fit, Solution]:
        return self._fit(0.0)

    def _model(self, aversion: float) -> Any:
        return copy.copy(self.template).set_params(risk_aversion=float(aversion))

    def _fit(self, aversion: float, warm: Array | None = None) -> tuple[Fit, Solution]:
        objective = self.objective.with_aversion(float(aversion))

        @with_callbacks
        def fit(model: Any) -> tuple[Fit, Solution]:
            with reporting_log(model, partial(model._attributes, self.solver), *self.shown) as log:
                solution = model._minimise(self.solver, objective, warm, log)
                return self._reported(model, objective, solution, log), solution

        return fit(self._model(aversion))

    def _reported(self, model: Any, objective: RiskObjective, solution: Solution, log: Log) -> Fit:
        model._report_risk(self.solver, objective, solution, log)
        if self.quiet:
            return Fit(model, objective.mean_loss(solution.snapshot.sums.moments), math.nan)
        model._warn_if_useless(self.solver, objective, solution)
        return Fit(model, *objective.mean_and_spread(self.solver.rows.table, solution.snapshot))
