"""The trade between the mean and the risk."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._typing import Array
from sklearn_compose._wrappers import final_input, final_step
from sklearn_compose.estimators.inspection import mean_and_spread, scoring_loss
from sklearn_compose.model_selection import RiskAversionCV, risk_path
from sklearn_compose.objectives.risks import RISKS
from sklearn_compose.plotting.base import Display, draw_frontiers


def _mean_axis(estimator: Any) -> tuple[int, str]:
    """Return the sign with which the mean loss is drawn, and the label of its axis."""
    if scoring_loss(estimator) == "negative_return":
        return (-1, "mean return")
    return (1, "mean loss")


@dataclass(eq=False, repr=False)
class RiskFrontierDisplay(Display):
    """The mean against the risk along a path of risk aversions, in training and held out.

    Parameters
    ----------
    risk_aversions : ndarray of shape (n_points,)
        The path.
    means, risks : ndarray of shape (n_points,) or None
        The training values.
    test_means, test_risks : ndarray of shape (n_points,), default=None
        The held-out values.
    test_errors : (ndarray, ndarray), default=None
        The standard errors of ``test_means`` and of ``test_risks``.
    chosen : int, default=None
        The held-out point to mark.
    mean_label, risk_label : str
        The axes' labels.

    Attributes
    ----------
    lines_ : list
        The training line, and the held-out one if there is one.
    errorbar_, ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_compose import MeanVarianceRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> display = RiskFrontierDisplay.from_estimator(
    ...     MeanVarianceRegressor(), X[:300], y[:300], X_test=X[300:], y_test=y[300:], n_points=5
    ... )
    >>> len(display.lines_)
    2
    """

    risk_aversions: Array
    _: KW_ONLY
    means: Array | None
    risks: Array | None
    test_means: Array | None = None
    test_risks: Array | None = None
    test_errors: tuple[Array, Array] | None = None
    chosen: int | None = None
    mean_label: str = "mean loss"
    risk_label: str = "risk"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        X_test: Any = None,
        y_test: Any = None,
        risk_aversions: Any = None,
        n_points: int = 20,
        sample_weight: Any = None,
        risk_groups: Any = None,
        risk_groups_test: Any = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Fit and plot a :func:`~sklearn_compose.model_selection.risk_path`.

        The arguments are that function's, with held-out data in those named ``*_test``.
        A portfolio's mean is its return. Other keyword arguments go to :meth:`plot`.

        A :class:`~sklearn_compose.model_selection.RiskAversionCV` is drawn from its pooled
        out-of-fold losses at the chosen ``alpha``, with a standard error each way. It needs
        no X if it is fitted.
        """
        given = {"sample_weight": sample_weight, "risk_groups": risk_groups}
        params = {name: values for name, values in given.items() if values is not None}
        if X_test is not None and (risk_groups is None) != (risk_groups_test is None):
            raise ValueError("Pass both risk_groups and risk_groups_test, or neither.")
        if isinstance(estimator, RiskAversionCV):
            if X is not None and not hasattr(estimator, "cv_results_"):
                estimator = clone(estimator).fit(X, y, **params)
            return cls._of_search(estimator).plot(ax, **kwargs)
        grid = {"risk_aversions": risk_aversions, "n_points": n_points}
        path = risk_path(estimator, X, y, **params, **grid)
        models = [final_step(fitted) for fitted in path.estimators]
        sign, mean_label = _mean_axis(estimator)
        test_means = test_risks = None
        if X_test is not None:
            X_test = final_input(path.estimators[0], X_test)
            held_out = [mean_and_spread(m, X_test, y_test, risk_groups_test) for m in models]
            means, test_risks = np.transpose(held_out)
            test_means = sign * means
        return cls(
            path.risk_aversions,
            means=sign * path.means,
            risks=path.risks,
            test_means=test_means,
            test_risks=test_risks,
            mean_label=mean_label,
            risk_label=f"{RISKS[models[0].risk].label} of the loss",
        ).plot(ax, **kwargs)

    @classmethod
    def _of_search(cls, search: RiskAversionCV) -> Self:
        check_is_fitted(search)
        results = search.cv_results_
        best = search.best_index_
        alphas, aversions = (np.asarray(results[f"param_{name}"]) for name in search.best_params_)
        shown = np.flatnonzero((alphas == alphas[best]) & np.isfinite(results["mean_test_loss"]))
        shown = shown[np.argsort(aversions[shown])]
        sign, mean_label = _mean_axis(search)
        return cls(
            aversions[shown],
            means=None,
            risks=None,
            test_means=sign * results["mean_test_loss"][shown],
            test_risks=results["tail_test_loss"][shown],
            test_errors=(results["se_test_loss"][shown], results["se_test_tail"][shown]),
            chosen=shown.tolist().index(best),
            mean_label=mean_label,
            risk_label="mean of the worst tenth of the losses",
        )

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw the frontiers, with the risk aversion at their ends. Keywords style the lines."""
        ax = self._use_axes(ax)
        notes = {k: f"{self.risk_aversions[k]:.2g}" for k in (0, len(self.risk_aversions) - 1)}
        curves = (self.risks, self.means), (self.test_risks, self.test_means)
        self.lines_ = draw_frontiers(ax, *curves, notes, "left", {"marker": "."} | kwargs)
        if self.test_means is not None and self.test_risks is not None:
            self._mark_search(ax, self.test_risks, self.test_means)
        ax.locator_params("x", nbins=5)
        ax.set(xlabel=self.risk_label, ylabel=self.mean_label)
        ax.legend(title="numbers: the lowest and\nhighest risk aversion", title_fontsize="small")
        return self

    def _mark_search(self, ax: Any, risks: Array, means: Array) -> None:
        colour = self.lines_[-1].get_color()
        if self.test_errors is not None:
            style = {"fmt": "none", "ecolor": colour, "alpha": 0.3}
            self.errorbar_ = ax.errorbar(risks, means, *self.test_errors, **style)
        k = self.chosen
        if k is not None:
            label = f"chosen: {self.risk_aversions[k]:.2g}"
            ax.plot(risks[k], means[k], "o", color=colour, markeredgecolor="black", label=label)
