"""Plots, in scikit-learn's Display conventions. They need the ``plot`` extra."""

from sklearn_compose.plotting.convergence import ConvergenceDisplay
from sklearn_compose.plotting.fairness import FairnessFrontierDisplay
from sklearn_compose.plotting.frontier import RiskFrontierDisplay
from sklearn_compose.plotting.roc import NeymanPearsonROCDisplay
from sklearn_compose.plotting.trials import TrialsDisplay
from sklearn_compose.plotting.wealth import WalkForwardDisplay

__all__ = [
    "ConvergenceDisplay",
    "FairnessFrontierDisplay",
    "NeymanPearsonROCDisplay",
    "RiskFrontierDisplay",
    "TrialsDisplay",
    "WalkForwardDisplay",
]
