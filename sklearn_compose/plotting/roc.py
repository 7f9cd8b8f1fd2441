"""The ROC curve around a cap on false positives."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.metrics import roc_curve
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array
from sklearn_compose._wrappers import final_step
from sklearn_compose.certificates.false_positive_cap import FalsePositiveCapMixin
from sklearn_compose.inputs.labels import label_positions, positive_index
from sklearn_compose.inputs.predictions import predicted
from sklearn_compose.inputs.targets import check_target, collected
from sklearn_compose.plotting.base import Display


@dataclass(eq=False, repr=False, kw_only=True)
class NeymanPearsonROCDisplay(Display):
    """An ROC curve with a confidence band, the cap, and the classifier's own point.

    The band joins each threshold's worst and best pair of Clopper-Pearson bounds on the two
    rates. It is pointwise, and means something only on data that the classifier has not seen.

    Parameters
    ----------
    fpr, tpr : ndarray
        The curve.
    n_negatives, n_positives : int
        The rows that the rates are shares of.
    point : (float, float)
        The false-positive and true-positive rates of the classifier's predictions.
    max_fpr : float
        The cap.
    confidence : float, default=0.95
        The level of each one-sided bound.
    name : str, default=None
        The label in the legend.

    Attributes
    ----------
    line_, band_, point_, ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_compose import NeymanPearsonClassifier
    >>> X, y = make_classification(2000, random_state=0)
    >>> model = NeymanPearsonClassifier(random_state=0).fit(X[:1000], y[:1000])
    >>> NeymanPearsonROCDisplay.from_estimator(model, X[1000:], y[1000:]).max_fpr
    0.05
    """

    fpr: Array
    tpr: Array
    n_negatives: int
    n_positives: int
    point: tuple[float, float]
    max_fpr: float
    confidence: float = 0.95
    name: str | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        confidence: float = 0.95,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a fitted Neyman-Pearson classifier, or a pipeline or search that ends in one.

        Other keyword arguments go to :meth:`plot`.
        """
        check_number("confidence", confidence, 0.5, 1, ends="[)")
        model: Any = final_step(estimator)
        if not issubclass(type(model), FalsePositiveCapMixin):
            raise ValueError(f"{type(model).__name__} is not a Neyman-Pearson classifier.")
        check_is_fitted(model)
        index = positive_index(model.classes_, model.pos_label_)
        scores, y = predicted(estimator.decision_function, X, y=y)
        scores = (2 * index - 1) * collected(scores)
        y = check_target(y, numeric=False)
        positive = label_positions(model.classes_, y) == index
        if positive.all() or not positive.any():
            raise ValueError("y must have both classes.")
        fpr, tpr, _ = roc_curve(positive, scores)
        return cls(
            fpr=fpr,
            tpr=tpr,
            n_negatives=int(np.sum(~positive)),
            n_positives=int(positive.sum()),
            point=(float(np.mean(scores[~positive] > 0)), float(np.mean(scores[positive] > 0))),
            max_fpr=model.max_fpr,
            confidence=confidence,
            name=name or type(model).__name__,
        ).plot(ax, **kwargs)

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw the curve up to five times the cap. Keywords style the line."""
        ax = self._use_axes(ax)
        (self.line_,) = ax.plot(self.fpr, self.tpr, **{"label": self.name} | kwargs)
        colour = self.line_.get_color()
        fpr_low, fpr_high = self._bounds(self.fpr, self.n_negatives)
        tpr_low, tpr_high = self._bounds(self.tpr, self.n_positives)
        edge = np.r_[0, fpr_low, fpr_high[::-1], 0], np.r_[0, tpr_high, tpr_low[::-1], 0]
        (self.band_,) = ax.fill(*edge, color=colour, alpha=0.15, linewidth=0)
        (self.point_,) = ax.plot(*self.point, "o", color=colour, markeredgecolor="black", zorder=3)
        cap = f"cap, {self.max_fpr:g}"
        if cap not in ax.get_legend_handles_labels()[1]:
            ax.axvline(self.max_fpr, color="gray", linestyle=":", label=cap)
        right = min(max(5 * self.max_fpr, 1.2 * self.point[0]), 1)
        ax.set(xlabel="false-positive rate", ylabel="true-positive rate")
        ax.set(xlim=(0, right), ylim=(0, 1.01))
        ax.legend(loc="lower right")
        return self

    def _bounds(self, rates: Array, size: int) -> tuple[Array, Array]:
        counts = np.round(rates * size)
        low = stats.beta.ppf(1 - self.confidence, counts, size - counts + 1)
        high = stats.beta.ppf(self.confidence, counts + 1, size - counts)
        return np.nan_to_num(low, nan=0.0), np.nan_to_num(high, nan=1.0)
