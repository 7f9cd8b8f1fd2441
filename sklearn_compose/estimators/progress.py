"""Progress reports: ``verbose``, and the experimental callbacks of scikit-learn 1.9."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sklearn_compose._typing import Array
from sklearn_compose._unstable import callback_task, has_callbacks
from sklearn_compose.engine.result import Callback, Epoch

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in where scikit-learn has no callbacks."""

    def with_callbacks(method: Any) -> Any:
        return method


def is_watched(estimator: Any) -> bool:
    """Whether anything reports the epochs of this estimator's fits."""
    return bool(estimator.verbose or has_callbacks(estimator))


@contextmanager
def reporting(
    estimator: Any, attributes: Callable[[Array], dict[str, Any]], X: Any, y: Any, weights: Any
) -> Iterator[Callback]:
    """Yield the callback that reports each epoch of a ``fit`` decorated with `with_callbacks`.

    ``attributes`` turns a point into the fitted attributes that predictions need.
    The other arguments are what callbacks are shown.
    """
    metadata = None if weights is None else {"sample_weight": weights}
    data = {"X": X, "y": y, "metadata": metadata}
    task = callback_task(estimator)
    if task is not None:
        task.call_on_fit_task_begin(estimator=estimator, **data)

    def report(number: int, epoch: Epoch, x: Array) -> bool:
        if estimator.verbose:
            print(
                f"[{type(estimator).__name__}] epoch {number:3d}  objective "
                f"{epoch.objective:.12g}  optimality {epoch.optimality:.1e}  "
                f"{epoch.seconds:.3f} s",
                flush=True,
            )
        if task is None or not is_watched(estimator):
            return False
        subtask = task.subcontext(task_name="epoch")
        subtask.call_on_fit_task_begin(estimator=estimator, **data)
        return subtask.call_on_fit_task_end(
            estimator=estimator, reconstruction_attributes=lambda: attributes(x), **data
        )

    yield report
    if task is not None:
        task.call_on_fit_task_end(estimator=estimator, reconstruction_attributes={}, **data)
