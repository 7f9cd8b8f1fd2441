"""What a walk forward made of one unit of wealth, and how much it traded."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from sklearn_compose.model_selection import walk_forward
from sklearn_compose.plotting.base import Display


class WalkForwardDisplay(Display):
    """The wealth of some portfolios out of sample, after costs.

    Parameters
    ----------
    results : dict or Bunch
        Results of :func:`~sklearn_compose.model_selection.walk_forward` by name, or just one.

    Attributes
    ----------
    lines_ : list
        A line for each portfolio.
    ax_, figure_
        The matplotlib objects, after :meth:`plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_compose import MeanVariancePortfolio
    >>> returns = np.random.default_rng(0).normal(5e-4, 0.01, size=(400, 5))
    >>> display = WalkForwardDisplay.from_estimator(MeanVariancePortfolio(20), returns, cv=3)
    >>> len(display.lines_)
    1
    """

    def __init__(self, results: Mapping[str, Any]) -> None:
        self.results: dict[str, Any] = (
            {"portfolio": results} if "trade_dates" in results else dict(results)
        )

    @classmethod
    def from_estimator(
        cls, estimator: Any, returns: Any, *, cv: Any, ax: Any = None, **kwargs: Any
    ) -> Self:
        """Walk a portfolio forward, or each of a dict of them, and plot."""
        named = estimator if isinstance(estimator, Mapping) else {"portfolio": estimator}
        cv = list(cv) if isinstance(cv, Iterator) else cv
        results = {name: walk_forward(model, returns, cv=cv) for name, model in named.items()}
        return cls(results).plot(ax, **kwargs)

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw each wealth, and name its mean turnover after the first trade.

        Keywords style the lines.
        """
        ax = self._use_axes(ax)
        self.lines_ = []
        for name, result in self.results.items():
            dates = _plottable(result.dates)
            later = np.asarray(result.turnover)[1:]
            label = f"{name} (turnover {later.mean():.0%})" if later.size else name
            wealth = np.cumprod(1 + np.asarray(result.returns))
            self.lines_ += ax.plot(dates, wealth, **{"label": label} | kwargs)
        ax.set(xlabel="date", ylabel="wealth after costs, from 1")
        ax.legend()
        return self


def _plottable(dates: Any) -> Any:
    """Return dates that matplotlib can place: of a MultiIndex, a level that tells them apart."""
    depth = getattr(dates, "nlevels", 1)
    if depth > 1:
        levels = (dates.get_level_values(k) for k in range(depth))
        dates = next((level for level in levels if level.is_unique), np.arange(len(dates)))
    if hasattr(dates, "categories"):
        dates = dates.astype(dates.categories.dtype)
    return dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
