"""scikit-learn estimators for objectives that are not a plain average of losses."""

import sys

from sklearn_compose import datasets, engine, metrics, model_selection, plotting
from sklearn_compose._version import __version__ as __version__
from sklearn_compose.estimators.classification import RiskAverseClassifier
from sklearn_compose.estimators.fairness import FairClassifier, FairThresholdClassifier
from sklearn_compose.estimators.multiclass_caps import NeymanPearsonMulticlassClassifier
from sklearn_compose.estimators.neyman_pearson import NeymanPearsonClassifier
from sklearn_compose.estimators.precision import PrecisionThresholdClassifier
from sklearn_compose.estimators.quantile import QuantileRegressor
from sklearn_compose.estimators.regression import MeanVarianceRegressor, RiskAverseRegressor
from sklearn_compose.estimators.thresholded import NeymanPearsonThresholdClassifier
from sklearn_compose.portfolio.estimator import MeanVariancePortfolio

# Stored pickles name these modules.
sys.modules[f"{__name__}.estimators.portfolio"] = sys.modules[MeanVariancePortfolio.__module__]
sys.modules[f"{__name__}.inputs.portfolio.limits"] = sys.modules[f"{__name__}.portfolio.mandate"]

__all__ = [
    "FairClassifier",
    "FairThresholdClassifier",
    "MeanVariancePortfolio",
    "MeanVarianceRegressor",
    "NeymanPearsonClassifier",
    "NeymanPearsonMulticlassClassifier",
    "NeymanPearsonThresholdClassifier",
    "PrecisionThresholdClassifier",
    "QuantileRegressor",
    "RiskAverseClassifier",
    "RiskAverseRegressor",
    "datasets",
    "engine",
    "metrics",
    "model_selection",
    "plotting",
]
