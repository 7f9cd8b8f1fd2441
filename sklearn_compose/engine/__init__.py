"""Katyusha acceleration for finite-sum compositions: SoCK and NoCK.

The names here are public. The modules below are not.
"""

from sklearn_compose.engine.composition.gradient_check import check_gradient
from sklearn_compose.engine.composition.levels import Level
from sklearn_compose.engine.composition.minimization import minimize
from sklearn_compose.engine.result import Result, Status

__all__ = ["Level", "Result", "Status", "check_gradient", "minimize"]
