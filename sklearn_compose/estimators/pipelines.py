"""An estimator with a risk aversion, alone or at the end of a pipeline.

A path or a search fits the last step many times, so the steps before it are fitted once, here.
"""

from typing import Any, NamedTuple, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline

from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.columns import column_labels


class Prepared(BaseEstimator):
    """Wraps an estimator whose last step's arguments depend on what the earlier steps return."""

    estimator: Any

    def prepare(self, steps: "Steps", X: Any, seen: Any) -> None:
        """Set the arguments of ``steps.model``, given that the steps turn X into ``seen``."""
        raise NotImplementedError


class PathSearch(MetaEstimatorMixin, BaseEstimator):
    """A search that fits its candidates along paths, and so takes a `Prepared` estimator."""


def pipeline_end(estimator: Any) -> Any:
    """Return the last step of any nested pipelines, whatever it is."""
    if isinstance(estimator, Pipeline):
        return pipeline_end(estimator.steps[-1][1])
    return estimator


def last_step(estimator: Any) -> tuple[str, RiskEstimator]:
    """Return the prefix of the last step's parameters, and that step."""
    if isinstance(estimator, Prepared):
        return last_step(estimator.estimator)
    if isinstance(estimator, Pipeline):
        prefix, model = last_step(estimator.steps[-1][1])
        return f"{estimator.steps[-1][0]}__{prefix}", model
    if not isinstance(estimator, RiskEstimator):
        raise ValueError(
            "estimator must be one of sklearn_compose's estimators with a risk_aversion, "
            f"or a Pipeline that ends in one; got {type(estimator).__name__}."
        )
    return "", estimator


class Steps(NamedTuple):
    """A pipeline's fitted steps, of which there may be none, and its unfitted last one."""

    estimator: Any
    model: RiskEstimator

    def ending_in(self, model: Any) -> Any:
        """Return the pipeline with this last step, or the model itself if there is none."""
        return with_last_step(self.estimator, model)

    def transform(self, X: Any) -> Any:
        """Return the X that the last step gets."""
        if self.has_steps:
            return self.ending_in(_Recorder(self.model)).predict(X)
        return X

    @property
    def has_steps(self) -> bool:
        return isinstance(self.estimator, Pipeline)


def fit_earlier_steps(
    estimator: Any, X: Any, y: Any, params: dict[str, Any]
) -> tuple[Steps, Any, Any]:
    """Fit a clone up to its last step. Return it, and that step's X and metadata."""
    if not isinstance(estimator, Pipeline):
        return Steps(None, clone(estimator)), X, params
    recorder = _Recorder(clone(pipeline_end(estimator)))
    fitted = with_last_step(clone(estimator), recorder).fit(X, y, **params)
    X, params = recorder.__dict__.pop("given_")
    return Steps(fitted, recorder.model), X, params


def fit_and_trace_steps(
    estimator: Any, X: Any, y: Any, params: dict[str, Any]
) -> tuple[Steps, Any, Any]:
    """Do as `fit_earlier_steps`, and restate by position arguments whose labels are lost."""
    if isinstance(estimator, Prepared):
        steps, seen, params = fit_earlier_steps(estimator.estimator, X, y, params)
        estimator.prepare(steps, X, seen)
        return steps, seen, params
    last_step(estimator)  # refuses any other estimator before its steps are fitted
    steps, seen, params = fit_earlier_steps(estimator, X, y, params)
    if names_assets(estimator, X):
        steps.model._follow_steps(steps.estimator, X, seen)
    return steps, seen, params


def names_assets(estimator: Any, X: Any) -> bool:
    """Whether this is a pipeline whose last step has arguments that name columns of X.

    Arguments that are only positions, or in order, refer to the last step's own input.
    """
    labels = column_labels(X)
    if not (labels and isinstance(estimator, Pipeline)):
        return False
    return last_step(estimator)[1]._names_columns(labels)


def with_last_step(estimator: Any, model: Any) -> Any:
    """Return a pipeline with another last step, or that step if there is no pipeline."""
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    steps = [*estimator.steps[:-1], (name, with_last_step(last, model))]
    return type(estimator)(**estimator.get_params(deep=False) | {"steps": steps})


class _Recorder(BaseEstimator):
    """Stands in for the last step, so that a pipeline does its own routing and caching."""

    def __init__(self, model: RiskEstimator) -> None:
        self.model = model

    def get_metadata_routing(self) -> Any:
        return self.model.get_metadata_routing()

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        self.given_ = X, params
        return self

    def predict(self, X: Any) -> Any:
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return True


class NoUsableFoldError(ValueError):
    """Every fold of a search has failed, although all the rows together can be fitted."""
