"""The mean loss alone."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.objectives.base import Outer, loss_alone
from sklearn_compose.objectives.risks.base import Risk
from sklearn_compose.objectives.row_losses import RowLosses


class Mean(Risk):
    """``mean(l)``, which every risk is at an aversion of zero, as a single moment."""

    moments = staticmethod(loss_alone)
    n_moments = 1
    monotone = True

    def spread(self, losses: RowLosses) -> float:
        return 0.0

    def outer(self, moments: Array, shift: float) -> Outer:
        return Outer.from_hessian(moments[0], np.ones(1), np.zeros((1, 1)), convex=True)
