"""A fit's progress."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice
from sklearn_compose._typing import Array
from sklearn_compose._wrappers import final_step
from sklearn_compose.plotting.base import Display

_AXES = {"epoch": "epoch", "seconds": "seconds", "oracle_calls": "oracle calls"}


@dataclass(eq=False, repr=False)
class ConvergenceDisplay(Display):
    """The estimate of the relative gap after each epoch.

    It rises where a fit moves on to a sharper smoothing or a new level of a constraint.

    Parameters
    ----------
    history : dict of ndarray
        An estimator's ``history_``, or the ``history`` of an engine result.
    tol : float, default=None
        The tolerance, drawn as a line.
    name : str, default=None
        The label in the legend.

    Attributes
    ----------
    line_, ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_compose import RiskAverseRegressor
    >>> model = RiskAverseRegressor().fit(*load_diabetes(return_X_y=True))
    >>> ConvergenceDisplay.from_estimator(model).ax_.get_yscale()
    'log'
    """

    history: Mapping[str, Array]
    _: KW_ONLY
    tol: float | None = None
    name: str | None = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Plot a fitted estimator of this package, or a pipeline or search that ends in one.

        Other keyword arguments go to :meth:`plot`.
        """
        model = final_step(estimator)
        check_is_fitted(model)
        if not hasattr(model, "history_"):
            raise ValueError(f"{type(model).__name__} has no history_ to plot.")
        display = cls(model.history_, tol=model.tol, name=name or type(model).__name__)
        return display.plot(ax, **kwargs)

    def plot(self, ax: Any = None, *, x: str = "epoch", **kwargs: Any) -> Self:
        """Draw against "epoch", "seconds" or "oracle_calls". Other keywords style the line."""
        check_choice("x", x, _AXES)
        ax = self._use_axes(ax)
        gaps = np.maximum(self.history["optimality"], np.finfo(float).eps)
        steps = np.arange(1, len(gaps) + 1) if x == "epoch" else self.history[x]
        (self.line_,) = ax.semilogy(steps, gaps, **{"marker": ".", "label": self.name} | kwargs)
        if self.tol:
            ax.axhline(self.tol, color="gray", linestyle=":", linewidth=1)
        if x == "epoch":
            ax.locator_params("x", integer=True)
        ax.set(xlabel=_AXES[x], ylabel="estimated relative gap")
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return self
