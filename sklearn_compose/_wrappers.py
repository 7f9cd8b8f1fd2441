"""Looking inside pipelines and searches."""

import inspect
from collections.abc import Iterator
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def final_step(estimator: Any) -> Any:
    """Return the estimator at the end of any searches and pipelines."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    if isinstance(estimator, FrozenEstimator):
        return final_step(estimator.estimator)
    best = getattr(estimator, "best_estimator_", None)
    return estimator if best is None else final_step(best)


def final_input(estimator: Any, X: Any) -> Any:
    """Return what the `final_step` of a fitted estimator is given in place of X."""
    if isinstance(estimator, Pipeline):
        return final_input(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if isinstance(estimator, FrozenEstimator):
        return final_input(estimator.estimator, X)
    best = getattr(estimator, "best_estimator_", None)
    return X if best is None else final_input(best, X)


def enclosing_pipelines() -> Iterator[tuple[Pipeline, Any]]:
    """Yield the pipeline and the X of each call of ``Pipeline.fit`` that the caller is within.

    A pipeline tells its last step nothing of its own input, so this reads the call's arguments from
    the stack. It serves only to point out arguments that have two meanings, never to choose one.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and isinstance(frame.f_locals.get("self"), Pipeline):
            yield frame.f_locals["self"], frame.f_locals.get("X")
        frame = frame.f_back
