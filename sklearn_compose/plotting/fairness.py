"""The price of fairness."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn import get_config

from sklearn_compose._parallel import in_parallel
from sklearn_compose._typing import Array
from sklearn_compose._warnings import once
from sklearn_compose._wrappers import final_step
from sklearn_compose.certificates.fairness_gap import RATE_CONSTRAINTS
from sklearn_compose.estimators.fairness.base import FairMixin, sensitive_values, training_accuracy
from sklearn_compose.estimators.pipelines import fit_earlier_steps
from sklearn_compose.metrics import fairness_gap
from sklearn_compose.plotting.base import Display, draw_frontiers

_SHARES = np.array([0.05, 0.2, 0.4, 0.6, 0.8])  # of the gap that there is without a bound


@dataclass(eq=False, repr=False)
class FairnessFrontierDisplay(Display):
    """Accuracy against the gap between groups, over several bounds, in training and held out.

    Parameters
    ----------
    bounds : ndarray of shape (n_points,)
        The bounds. One of 1 is no bound.
    gaps, accuracies : ndarray of shape (n_points,)
        The training values.
    test_gaps, test_accuracies : ndarray of shape (n_points,), default=None
        The held-out values.
    constraint : str, default="demographic_parity"
        What the gap is, for the axis' label.

    Attributes
    ----------
    lines_ : list
        The training line, and the held-out one if there is one.
    ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_compose import FairClassifier
    >>> X, y = make_classification(500, random_state=0)
    >>> display = FairnessFrontierDisplay.from_estimator(
    ...     FairClassifier(), X, y, sensitive_features=X[:, 0] + y > 1, bounds=[0.1, 1]
    ... )
    >>> bool(display.gaps[0] <= 0.1 < display.gaps[1])
    True
    """

    bounds: Array
    _: KW_ONLY
    gaps: Array
    accuracies: Array
    test_gaps: Array | None = None
    test_accuracies: Array | None = None
    constraint: str = "demographic_parity"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sensitive_features: Any = None,
        X_test: Any = None,
        y_test: Any = None,
        sensitive_features_test: Any = None,
        bounds: Any = None,
        n_jobs: int | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Fit a fair classifier, or a ``Pipeline`` that ends in one, at each bound, and plot.

        Any ``min_ratio`` is lifted, and a wrapped classifier's training figures are on the rows
        that set its threshold. With ``sensitive_columns`` the groups come from X and ``X_test``.
        By default the ``bounds`` run from near 0 to none. Other keyword arguments go to
        :meth:`plot`.
        """
        model = final_step(estimator)
        if not (isinstance(model, FairMixin) and model.constraint in RATE_CONSTRAINTS):
            raise ValueError(
                f"estimator must be a fair classifier that bounds rates; got {model!r}."
            )
        parts = [(X, y, sensitive_features)]
        if X_test is not None:
            if (sensitive_features is None) != (sensitive_features_test is None):
                raise ValueError(
                    "Pass both sensitive_features and sensitive_features_test, or neither."
                )
            parts.append((X_test, y_test, sensitive_features_test))
        with once():
            found = []
            if bounds is None:
                found = [_measure(estimator, 1.0, parts)]
                bounds = np.append(_SHARES * found[0][0], 1.0)
            bounds = np.sort(np.array(bounds, float, ndmin=1))
            calls = [(estimator, bound, parts) for bound in bounds[: len(bounds) - len(found)]]
            columns = np.transpose([*in_parallel(n_jobs, _measure, calls), *found])
        names = ["gaps", "accuracies", "test_gaps", "test_accuracies"]
        figures = dict(zip(names, columns, strict=False))
        return cls(bounds, **figures, constraint=model.constraint).plot(ax, **kwargs)

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw the frontiers, with the bound at each point. Keywords style the lines."""
        ax = self._use_axes(ax)
        notes = {k: f"{bound:.2g}" if bound < 1 else "none" for k, bound in enumerate(self.bounds)}
        curves = (self.gaps, self.accuracies), (self.test_gaps, self.test_accuracies)
        self.lines_ = draw_frontiers(ax, *curves, notes, "center", {"marker": "o"} | kwargs)
        ax.set(xlabel=f"gap in {self.constraint.replace('_', ' ')}", ylabel="accuracy")
        ax.legend(loc="lower right", title="numbers: the bound", title_fontsize="small")
        return self


def _measure(estimator: Any, bound: float, parts: list[tuple[Any, Any, Any]]) -> list[float]:
    """Fit on the first part, and return the gap and the accuracy on each."""
    X, y, groups = parts[0]
    params = {} if groups is None else {"sensitive_features": groups}
    routed = params if get_config()["enable_metadata_routing"] else {}
    steps, X, _ = fit_earlier_steps(estimator, X, y, routed)
    model: Any = steps.model
    model.set_params(bound=bound, min_ratio=None).fit(X, y, **params)

    figures = [model.gap_, training_accuracy(model)]
    for X, y, groups in parts[1:]:
        X = steps.transform(X)
        if groups is None:
            groups = sensitive_values(model, X)
        predictions = model.predict(X)
        rate = {"constraint": model.constraint, "pos_label": model.pos_label_}
        figures.append(fairness_gap(y, predictions, sensitive_features=groups, **rate))
        figures.append(float(np.mean(predictions == np.ravel(y))))
    return figures
