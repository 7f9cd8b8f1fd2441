"""What the estimators that minimise a risk have in common.

A fit has three steps. The estimator checks its arguments and the data, and builds a `RiskProblem`
(`_problem`). The problem is solved. The estimator then sets its attributes (`_record`).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sklearn_compose._costs import MAX_GROUP_GRADIENTS
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.progress import reporting
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.inputs.pairing import n_rows
from sklearn_compose.objectives.group_risk import GroupRiskObjective
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.risk_problem import Callback, Optimum, RiskProblem
from sklearn_compose.training.table_solver import Sample, Solver


def risk_objective(risk: Risk, sample: Sample, loss: Any, width: float = 0.0) -> RiskObjective:
    """Return the risk of a loss, over the sample's groups if it has any, or else over its rows."""
    kind = RiskObjective if sample.cells is None else GroupRiskObjective
    return kind(risk, loss, width)


class RiskEstimator(EngineEstimator):
    """An estimator with a ``risk``. A subclass supplies its sample, objective and losses."""

    risk: str
    risk_aversion: Any
    tail_fraction: float

    _problem_type: ClassVar[type[RiskProblem]]
    #: The loss that ``make_risk_scorer(loss="auto")`` judges the estimator by.
    _scoring_loss: ClassVar[str]

    def _fit(self, X: Any, y: Any, **metadata: Any) -> Self:
        with self._problem(X, y, **metadata) as problem:
            attributes = partial(self._attributes, problem.solver)
            with reporting(self, attributes, X, y, metadata["sample_weight"]) as callback:
                optimum = self._solve(problem, self._warm_point(problem.solver), callback)
                self._record(problem, optimum)
                problem.warn_if_useless(optimum)
        return self

    def _solve(self, problem: Any, earlier: Array | None, callback: Callback) -> Optimum:
        start = problem.useful_start(self.risk_aversion, earlier)
        return problem.solve(self.risk_aversion, start=start, callback=callback)

    @contextmanager
    def _problem(self, X: Any, y: Any, **metadata: Any) -> Iterator[RiskProblem]:
        """Check the arguments and the data, and yield the problem. Its threads end on exit."""
        self._check_arguments()
        sample, constraints = self._sample(X, y, **metadata)
        with self._solver(sample, **constraints) as solver:
            risk = make_risk(self.risk, 0.0, self.tail_fraction)
            objective = self._objective(risk, sample, solver)
            yield self._problem_type(
                sample, solver, objective, self.alpha, self.l1_ratio, self.tol, self.max_iter
            )

    def _record(self, problem: RiskProblem, optimum: Optimum) -> None:
        """Set the fitted attributes, and warn if the solve stopped short."""
        objective, solution, log = optimum
        self.risk_aversion_, self.certified_global_ = objective.risk.aversion, solution.certified
        if (losses := objective.group_losses(solution.snapshot.sums.moments)) is not None:
            self.group_losses_ = losses
        self._report(problem.solver, solution.result, log)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._risk()

    def _risk(self) -> Risk:
        """Return the risk, with no aversion yet if that is to be chosen."""
        automatic = isinstance(self.risk_aversion, str) and self.risk_aversion == "auto"
        return make_risk(self.risk, 0.0 if automatic else self.risk_aversion, self.tail_fraction)

    def _grouped(self, sample: Sample, risk_groups: Any) -> Sample:
        """Set ``groups_``, and make them the sample's cells."""
        for name in ("groups_", "group_losses_"):
            self.__dict__.pop(name, None)
        if risk_groups is None:
            return sample
        self.groups_, codes, weights = balanced_groups(risk_groups, sample.weights)
        count, unknowns = len(self.groups_), sample.n_scores * (sample.matrix.shape[1] + 1)
        if count * unknowns > MAX_GROUP_GRADIENTS:
            raise ValueError(
                f"risk_groups has {count:,} groups, each with a gradient in {unknowns:,} "
                f"coefficients. Their product may be at most {MAX_GROUP_GRADIENTS:,}."
            )
        return replace(sample, weights=weights, cells=codes.astype(np.int32), n_cells=count)

    def _sample(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Sample, dict[str, Any]]:
        """Check the inputs, and return them with any constraints, as arguments of a `Penalty`."""
        raise NotImplementedError

    def _objective(self, risk: Risk, sample: Sample, solver: Solver) -> RiskObjective:
        raise NotImplementedError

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

    def _restate_by_position(self, labels: list[Any], kept: Indices) -> None:
        """Restate the arguments that `_names_columns` found, for an X of only the kept columns."""
        raise NotImplementedError
