"""What the estimators that minimise a risk have in common."""

from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.objectives.risk_names import make_risk
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses


class RiskEstimator(EngineEstimator):
    """An estimator with a ``risk``, which `risk_path` can follow."""

    risk: str
    risk_aversion: float
    tail_fraction: float

    def _risk(self) -> Risk:
        return make_risk(self.risk, self.risk_aversion, self.tail_fraction)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._risk()

    def _losses(self, X: Any, y: Any, sample_weight: Any) -> RowLosses:
        """Return the fitted model's loss on each row."""
        raise NotImplementedError

    def _mean_and_spread(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[float, float]:
        losses = self._losses(X, y, sample_weight)
        return losses.mean, self._risk().spread(losses)

    def _risk_aversion_grid(self, X: Any, y: Any, sample_weight: Any, size: int) -> Array:
        """Return a grid from 0 to where the fit has all but stopped changing."""
        if not self._risk().has_units:
            return np.linspace(0, 2 if self.risk == "std" else 1, size)
        self.set_params(risk_aversion=0.0).fit(X, y, sample_weight=sample_weight)
        mean = self._losses(X, y, sample_weight).mean
        return np.append(0.0, np.geomspace(1e-3, 10, size - 1) / (mean or 1.0))
