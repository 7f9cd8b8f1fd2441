"""The mean-variance risk."""

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real
from sklearn_compose.objectives.risks.base import LazyLosses, ScaleDependentRisk
from sklearn_compose.objectives.risks.dispersion import VarianceRisk
from sklearn_compose.objectives.row_losses import RowLosses


class Variance(VarianceRisk, ScaleDependentRisk):
    """``mean(l) + aversion * var(l)``."""

    name = "variance"
    label = "variance"
    is_batchable = True

    def spread(self, losses: RowLosses) -> float:
        return losses.variance

    def spread_from(self, moments: Array, shift: float, losses: LazyLosses) -> float:
        return self.mean_and_variance(moments, shift)[1]

    def term(self, v: Real) -> Jet:
        return self.aversion * v, self.aversion, 0.0
