"""Looking inside pipelines and searches."""

from typing import Any

from sklearn.pipeline import Pipeline


def final_step(estimator: Any) -> Any:
    """Return the estimator at the end of any searches and pipelines."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    best = getattr(estimator, "best_estimator_", None)
    return estimator if best is None else final_step(best)
