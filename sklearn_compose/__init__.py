"""scikit-learn estimators for objectives that are not a plain average of losses."""

from sklearn_compose import metrics, model_selection
from sklearn_compose.estimators.regression import MeanVarianceRegressor

__version__ = "0.1.0"

__all__ = ["MeanVarianceRegressor", "metrics", "model_selection"]
