"""The scores of repeated trials."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sklearn_compose._arguments import check_choice
from sklearn_compose.model_selection import TrialResults, run_trials
from sklearn_compose.plotting.base import Display


class TrialsDisplay(Display):
    """Each trial's score, with each estimator's mean and its corrected 95% interval.

    Parameters
    ----------
    trials : TrialResults
        The result of :func:`~sklearn_compose.model_selection.run_trials`.

    Attributes
    ----------
    points_, errorbar_, ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> estimators = {"strong": Ridge(1), "weak": Ridge(0.1)}
    >>> display = TrialsDisplay.from_estimator(estimators, *load_diabetes(return_X_y=True))
    >>> display.plot(baseline="strong").ax_.get_xlabel()
    'score minus that of strong'
    """

    def __init__(self, trials: TrialResults) -> None:
        self.trials = trials

    @classmethod
    def from_estimator(
        cls,
        estimators: Any,
        X: Any,
        y: Any = None,
        *,
        metric: str | None = None,
        baseline: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Run trials of an estimator, or of a dict of them, and plot them.

        Other keyword arguments go to :func:`~sklearn_compose.model_selection.run_trials`.
        """
        if not isinstance(estimators, Mapping):
            estimators = {type(estimators).__name__: estimators}
        trials = run_trials(estimators, X, y, **kwargs)
        return cls(trials).plot(ax, metric=metric, baseline=baseline)

    def plot(
        self,
        ax: Any = None,
        *,
        metric: str | None = None,
        baseline: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw one metric, by default the first; with a ``baseline``, the paired differences.

        Other keywords style the points.
        """
        summary = self.trials.summary(baseline=baseline)
        metrics = list(dict.fromkeys(summary["metric"].tolist()))
        metric = metric or metrics[0]
        check_choice("metric", metric, metrics)
        summary = {key: values[summary["metric"] == metric] for key, values in summary.items()}
        names = summary["estimator"].tolist()
        stem = "mean" if baseline is None else "difference"
        scores = self.trials.results[f"test_{metric}"].reshape(len(names), -1)
        if baseline is not None:
            scores = scores - scores[names.index(baseline)]

        ax = self._use_axes(ax)
        rows = np.arange(len(names))
        heights = rows[:, None] + np.linspace(-0.2, 0.2, scores.shape[1])
        self.points_ = ax.scatter(scores, heights, **{"s": 12, "alpha": 0.5} | kwargs)
        errors = [summary[stem] - summary[f"{stem}_low"], summary[f"{stem}_high"] - summary[stem]]
        self.errorbar_ = ax.errorbar(
            summary[stem], rows, xerr=errors, fmt="o", color="black", capsize=4
        )
        if baseline is not None:
            ax.axvline(0, color="gray", linestyle=":")
        label = metric if baseline is None else f"{metric} minus that of {baseline}"
        ax.set(yticks=rows, yticklabels=names, ylim=(len(names) - 0.5, -0.5), xlabel=label)
        return self
