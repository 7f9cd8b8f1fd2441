"""What the estimators that minimise a risk have in common.

A fit has three steps. The estimator checks its arguments and the data, and poses a `Problem`
(`_problem`). That is minimised (`_minimise`). The estimator then sets its attributes (`_record`). A
path or a search takes the first step once, and the others many times.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

import numpy as np

from sklearn_compose._costs import MAX_GROUP_GRADIENTS
from sklearn_compose._typing import Array, Mask
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.inputs.pairing import n_rows
from sklearn_compose.objectives.group_risk import GroupRiskObjective
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.aversions import fit_automatically, scaled_alphas, tail_aversions
from sklearn_compose.training.problem import Problem, with_risk
from sklearn_compose.training.risks import fit_risk
from sklearn_compose.training.solving import Solution, worth_resuming
from sklearn_compose.training.useless_optima import warn_if_useless


class RiskEstimator(EngineEstimator):
    """An estimator with a ``risk``. A subclass supplies its sample, objective and losses."""

    risk: str
    risk_aversion: Any
    tail_fraction: float

    #: The loss that ``make_risk_scorer(loss="auto")`` judges the estimator by.
    _scoring_loss: ClassVar[str]

    def _fit(self, X: Any, y: Any, **metadata: Any) -> Self:
        with self._problem(X, y, **metadata) as problem:
            problem = with_risk(problem, self._risk())
            start = self._warm_start_point(problem)
            with self._logging(problem, X, y, metadata["sample_weight"]) as log:
                solution = self._minimise(problem, start, log)
                self._record(solution)
                warn_if_useless(solution)
        return self

    def _problem(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> AbstractContextManager[Problem]:
        """Check the arguments and the data, and open the problem at zero aversion."""
        raise NotImplementedError

    def _warm_start_point(self, problem: Problem) -> Array | None:
        return worth_resuming(problem, self._warm_point(problem.table), problem.zero())

    def _minimise(self, problem: Problem, start: Array | None, log: Log) -> Solution:
        """Return the minimum. A ``start`` saves work, and never gives a worse answer."""
        fit = fit_automatically if isinstance(self.risk_aversion, str) else fit_risk
        return fit(problem, start, self.tol, log)

    def _record(self, solution: Solution) -> None:
        """Set the fitted attributes, and warn if the solve stopped short."""
        objective = solution.problem.objective
        self.risk_aversion_ = objective.risk.aversion
        self.certified_global_ = solution.certified
        if objective.over_groups:
            self.group_losses_ = objective.group_losses(solution.snapshot.sums.moments)
        self._report(solution.problem, solution.result, solution.log)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._risk()

    def _risk(self) -> Risk:
        """Return the risk, with no aversion yet if that is to be chosen."""
        automatic = isinstance(self.risk_aversion, str) and self.risk_aversion == "auto"
        return make_risk(self.risk, 0.0 if automatic else self.risk_aversion, self.tail_fraction)

    def _grouped(self, risk_groups: Any, weights: Any, n_unknowns: int) -> dict[str, Any]:
        """Set ``groups_``, and return the arguments that make them a table's cells."""
        for name in ("groups_", "group_losses_"):
            self.__dict__.pop(name, None)
        if risk_groups is None:
            return {"weights": weights}
        self.groups_, codes, weights = balanced_groups(risk_groups, weights)
        count = len(self.groups_)
        if count * n_unknowns > MAX_GROUP_GRADIENTS:
            raise ValueError(
                f"risk_groups has {count:,} groups, each with a gradient in {n_unknowns:,} "
                f"coefficients. Their product may be at most {MAX_GROUP_GRADIENTS:,}."
            )
        return {"weights": weights, "cells": codes.astype(np.int32), "n_cells": count}

    def _objective(self, loss: Any, width: float = 0.0) -> RiskObjective:
        """Return the risk at zero aversion, over the groups if there are any, or else the rows."""
        kind = GroupRiskObjective if hasattr(self, "groups_") else RiskObjective
        return kind(make_risk(self.risk, 0.0, self.tail_fraction), loss, width)

    # Default grids. ``plain()`` is the solution at zero aversion, which only some of them need.

    def _path_aversions(self, problem: Problem, size: int, plain: Callable[[], Solution]) -> Array:
        """Return aversions from 0 to where the fit has all but stopped changing."""
        return problem.objective.risk.aversion_grid(size, lambda: plain().mean_loss)

    def _tail_aversions(self, plain: Callable[[], Solution]) -> Array | None:
        """Return the aversions for a search by the tail of the losses, or None for a path's."""
        return tail_aversions(plain())

    def _scaled_alphas(self, problem: Problem) -> Array:
        return scaled_alphas(problem, self.l1_ratio)

    # What searches and scorers ask, through `inspection`.

    def _losses(self, X: Any, y: Any, sample_weight: Any, risk_groups: Any = None) -> RowLosses:
        """Return the fitted model's loss on each row, or its mean in each group."""
        raise NotImplementedError

    def _score_losses(self, scores: Array, y: Any) -> Array:
        """Map scores of shape (n_models, n_scores, n_rows) to losses, (n_models, n_rows)."""
        raise NotImplementedError

    def _judged_rows(self, X: Any, y: Any) -> Mask:
        """Mark the rows on which the fitted model's loss says anything of it."""
        return np.ones(n_rows(X), bool)

    def _params_for_folds(self) -> dict[str, Any]:
        """Return the changed arguments for a fit to any part of the rows that it has read."""
        return {}

    def _linear_terms(self) -> tuple[Array, Any]:
        """Return the fitted coefficients and intercepts."""
        return self.coef_, self.intercept_

    def _names_columns(self, labels: list[Any]) -> bool:
        """Whether the arguments would mean something else if X's columns lost these labels."""
        return False

    def _follow_steps(self, pipeline: Any, X: Any, seen: Any) -> None:
        """Restate the arguments that name columns of X, if a pipeline's steps lose the labels."""
