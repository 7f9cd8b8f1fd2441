"""What the estimators that minimise a risk have in common."""

from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.objectives.risk_names import make_risk
from sklearn_compose.objectives.risks import Risk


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

    def _losses(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array]:
        """Return the fitted model's loss on each row, and weights that sum to 1."""
        raise NotImplementedError

    def _mean_and_spread(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[float, float]:
        losses, weights = self._losses(X, y, sample_weight)
        return float(weights @ losses), self._risk().spread(losses, weights)

    def _risk_aversion_grid(self, X: Any, y: Any, sample_weight: Any, size: int) -> Array:
        """Return a grid from 0 to where the fit has all but stopped changing."""
        if self.risk not in ("variance", "entropic"):  # the others' aversion has no units
            return np.linspace(0, 2 if self.risk == "std" else 1, size)
        self.set_params(risk_aversion=0.0).fit(X, y, sample_weight=sample_weight)
        losses, weights = self._losses(X, y, sample_weight)
        return np.append(0.0, np.geomspace(1e-3, 10, size - 1) / (weights @ losses or 1.0))
