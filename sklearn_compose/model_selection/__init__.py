"""Tools to choose a risk aversion and to compare estimators."""

from sklearn_compose.model_selection.path import risk_path
from sklearn_compose.model_selection.results import TrialResults
from sklearn_compose.model_selection.search import RiskAversionCV
from sklearn_compose.model_selection.trials import run_trials
from sklearn_compose.portfolio.walk import walk_forward

__all__ = ["RiskAversionCV", "TrialResults", "risk_path", "run_trials", "walk_forward"]
