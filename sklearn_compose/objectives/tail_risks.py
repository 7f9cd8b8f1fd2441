"""The former home of the tail risks."""

from sklearn_compose.objectives.risks.cvar import TailMean
from sklearn_compose.objectives.risks.tail import TailRisk

__all__ = ["TailMean", "TailRisk"]
