"""The former home of `make_risk`."""

from sklearn_compose.objectives.risks import make_risk

__all__ = ["make_risk"]
