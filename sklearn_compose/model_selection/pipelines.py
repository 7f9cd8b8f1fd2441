"""An estimator with a risk aversion, alone or at the end of a pipeline."""

from typing import Any, NamedTuple, Self

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from sklearn_compose.estimators.risk_base import RiskEstimator


def last_step(estimator: Any) -> tuple[str, RiskEstimator]:
    """Return the prefix of the last step's parameters, and that step."""
    if isinstance(estimator, Pipeline):
        prefix, model = last_step(estimator.steps[-1][1])
        return f"{estimator.steps[-1][0]}__{prefix}", model
    if not isinstance(estimator, RiskEstimator):
        raise ValueError(
            "estimator must be one of sklearn_compose's estimators with a risk_aversion, "
            f"or a Pipeline that ends in one; got {type(estimator).__name__}."
        )
    return "", estimator


class Front(NamedTuple):
    """The fitted steps before a model that is yet to be fitted."""

    estimator: Any
    model: RiskEstimator

    def ending_in(self, model: Any) -> Any:
        return _with_last_step(self.estimator, model)

    def transform(self, X: Any) -> Any:
        return self.ending_in(_Recorder(self.model)).predict(X) if self.has_steps else X

    @property
    def has_steps(self) -> bool:
        return isinstance(self.estimator, Pipeline)


def fit_front(estimator: Any, X: Any, y: Any, params: dict[str, Any]) -> tuple[Front, Any, Any]:
    """Fit a clone up to its last step. Return it, and the X and parameters that the step gets."""
    recorder = _Recorder(clone(last_step(estimator)[1]))
    fitted = _with_last_step(clone(estimator), recorder).fit(X, y, **params)
    X, params = recorder.__dict__.pop("given_")
    return Front(fitted, recorder.model), X, params


def _with_last_step(estimator: Any, model: Any) -> Any:
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    steps = [*estimator.steps[:-1], (name, _with_last_step(last, model))]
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
