"""What the displays share."""

from typing import Any


class Display:
    """A plot that keeps its data, and after ``plot`` its ``ax_`` and ``figure_``."""

    def _use_axes(self, ax: Any) -> Any:
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    f"{type(self).__name__} needs matplotlib, which the 'plot' extra installs."
                ) from error
            _, ax = pyplot.subplots(layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax
