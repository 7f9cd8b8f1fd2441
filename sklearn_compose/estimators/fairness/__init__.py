"""Classifiers that treat groups alike. Stored pickles name this package."""

from sklearn_compose.estimators.fairness.linear import FairClassifier
from sklearn_compose.estimators.fairness.wrapper import FairThresholdClassifier

__all__ = ["FairClassifier", "FairThresholdClassifier"]
