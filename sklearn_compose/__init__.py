"""scikit-learn estimators for objectives that are not a plain average of losses."""

from sklearn_compose import datasets, engine, metrics, model_selection, plotting
from sklearn_compose.estimators.classification import RiskAverseClassifier
from sklearn_compose.estimators.fairness import FairClassifier, FairThresholdClassifier
from sklearn_compose.estimators.multiclass_caps import NeymanPearsonMulticlassClassifier
from sklearn_compose.estimators.neyman_pearson import NeymanPearsonClassifier
from sklearn_compose.estimators.portfolio import MeanVariancePortfolio
from sklearn_compose.estimators.regression import MeanVarianceRegressor, RiskAverseRegressor
from sklearn_compose.estimators.thresholded import NeymanPearsonThresholdClassifier

__version__ = "0.3.0"

__all__ = [
    "FairClassifier",
    "FairThresholdClassifier",
    "MeanVariancePortfolio",
    "MeanVarianceRegressor",
    "NeymanPearsonClassifier",
    "NeymanPearsonMulticlassClassifier",
    "NeymanPearsonThresholdClassifier",
    "RiskAverseClassifier",
    "RiskAverseRegressor",
    "datasets",
    "engine",
    "metrics",
    "model_selection",
    "plotting",
]
