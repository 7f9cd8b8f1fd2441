"""Risk measures of a vector of losses, one in each module.

Every module here is imported, and a class with a ``name`` enters itself in `RISKS`.
"""

import importlib
import pkgutil

from sklearn_compose.objectives.risks.base import RISKS, Risk, ScaleDependentRisk, make_risk
from sklearn_compose.objectives.risks.variance import Variance

__all__ = ["RISKS", "Risk", "ScaleDependentRisk", "Variance", "make_risk"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
