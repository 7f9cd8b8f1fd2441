"""The mean plus a multiple of the standard deviation."""

from collections.abc import Callable

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.objectives.risks.dispersion import RootRisk, VarianceRisk
from sklearn_compose.objectives.row_losses import RowLosses


class Deviation(VarianceRisk, RootRisk):
    """``mean(l) + aversion * sqrt(var(l))``."""

    name = "std"
    label = "standard deviation"

    def spread(self, losses: RowLosses) -> float:
        return losses.variance**0.5

    def aversion_grid(self, size: int, plain_loss: Callable[[], float]) -> Array:
        return np.linspace(0, 2, size)
