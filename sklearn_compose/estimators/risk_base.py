"""What the estimators that minimise a risk have in common."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from sklearn_compose._costs import MAX_GROUP_GRADIENTS
from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.objectives.group_risk import GroupRiskObjective
from sklearn_compose.objectives.risk_names import make_risk
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.automatic_aversion import minimise_automatically
from sklearn_compose.training.table_solver import Sample, Solution, Solver


class RiskEstimator(EngineEstimator):
    """An estimator with a ``risk``. A subclass supplies the steps of `_fit`."""

    risk: str
    risk_aversion: Any
    tail_fraction: float

    def _fit(self, X: Any, y: Any, **metadata: Any) -> Self:
        self._check_arguments()
        sample, limits = self._sample(X, y, **metadata)
        with self._training(sample, X, y, metadata["sample_weight"], **limits) as (solver, log):
            objective = self._objective(solver)
            warm = solver.worth_resuming(objective, *self._warm_and_trivial(solver))
            if self._is_automatic:
                objective, solution = minimise_automatically(
                    solver, objective, warm, partial(self._minimise, solver, log=log)
                )
            else:
                solution = self._minimise(solver, objective, warm, log)
            self._report_risk(solver, objective, solution, log)
            self._warn_if_useless(solver, objective, solution)
        return self

    def _sample(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Sample, dict[str, Any]]:
        """Check the inputs, and return them with any limits on the coefficients."""
        raise NotImplementedError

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

    def _risk_of(self, loss: Any, width: float = 0.0) -> RiskObjective:
        kind = GroupRiskObjective if hasattr(self, "groups_") else RiskObjective
        return kind(self._risk(), loss, width)

    def _objective(self, solver: Solver) -> RiskObjective:
        raise NotImplementedError

    def _minimise(
        self, solver: Solver, objective: RiskObjective, warm: Array | None, log: Log
    ) -> Solution:
        raise NotImplementedError

    def _warn_if_useless(self, solver: Solver, objective: RiskObjective, fit: Solution) -> None:
        """Warn of an optimum that is no use as a model."""

    def _losses(self, X: Any, y: Any, sample_weight: Any, risk_groups: Any = None) -> RowLosses:
        """Return the fitted model's loss on each row, or its mean in each group."""
        raise NotImplementedError

    def _warm_and_trivial(self, solver: Solver) -> tuple[Array | None, Array | None]:
        return self._warm_point(solver), None

    def _report_risk(
        self, solver: Solver, objective: RiskObjective, fit: Solution, log: Log
    ) -> None:
        self.risk_aversion_, self.certified_global_ = objective.risk.aversion, fit.certified
        if not objective.over_rows:
            self.group_losses_ = len(self.groups_) * fit.snapshot.sums.moments[:, 0]
        self._report(solver, fit.result, log)

    @property
    def _is_automatic(self) -> bool:
        return isinstance(self.risk_aversion, str) and self.risk_aversion == "auto"

    def _risk(self) -> Risk:
        """Return the risk, with no aversion yet if that is to be chosen."""
        aversion = 0.0 if self._is_automatic else self.risk_aversion
        return make_risk(self.risk, aversion, self.tail_fraction)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._risk()

    def _aversion_grid(self, solver: Solver, plain: Any, size: int) -> Array:
        """Return a grid from 0 to where the fit has all but stopped changing.

        ``plain()`` is the mean loss without aversion.
        """
        if not self._risk().has_units:
            return np.linspace(0, 2 if self.risk == "std" else 1, size)
        return np.append(0.0, np.geomspace(1e-3, 10, size - 1) / (plain() or 1.0))
