"""Tools to choose a risk aversion and to compare estimators."""

from sklearn_compose.model_selection.path import risk_path

__all__ = ["risk_path"]
