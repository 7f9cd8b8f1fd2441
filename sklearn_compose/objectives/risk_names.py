"""The risks by name, with the range of each one's arguments."""

import math
from typing import Any

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose.objectives.risks import Deviation, Risk, Semideviation, Variance
from sklearn_compose.objectives.tail_risks import Entropic, TailMean

RISKS: dict[str, Any] = {
    "variance": Variance,
    "std": Deviation,
    "semideviation": Semideviation,
    "entropic": Entropic,
    "cvar": TailMean,
}


def make_risk(name: str, aversion: float, tail_fraction: float, *, linear: bool = False) -> Risk:
    """Check the arguments and return the risk. With a ``linear`` loss more of them are convex."""
    check_choice("risk", name, RISKS)
    check_number("tail_fraction", tail_fraction, 0, 1, ends="(]")
    if linear and isinstance(aversion, float) and aversion == math.inf:
        return make_risk(name, 1.0, tail_fraction).at(aversion)
    check_number("risk_aversion", aversion)
    if name == "cvar" or (name == "semideviation" and not linear):
        check_number(f"risk_aversion, for risk={name!r},", aversion, high=1)
    if name == "cvar":
        return TailMean(float(aversion), fraction=tail_fraction)
    return RISKS[name](float(aversion))
