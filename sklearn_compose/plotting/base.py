"""What the displays share."""

from collections.abc import Mapping
from typing import Any

import numpy as np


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
        self.ax_ = ax
        self.figure_ = ax.figure
        return ax


def draw_frontiers(
    ax: Any, training: Any, held_out: Any, notes: Mapping[int, str], align: str, style: Any
) -> list[Any]:
    """Draw two (x, y) curves, of which either may be (None, None), and return their lines.

    ``notes`` maps the position of a point to its text, which goes above the training curve and
    below the held-out one.
    """
    lines = []
    for name, (x, y), rise in [("training", training, 5), ("held out", held_out, -12)]:
        if x is None or y is None:
            continue
        lines += ax.plot(x, y, **{"label": name} | style)
        font = {"color": lines[-1].get_color(), "fontsize": "small", "horizontalalignment": align}
        offset = (0 if align == "center" else 5, rise)
        for k, note in notes.items():
            point = np.asarray(x)[k], np.asarray(y)[k]
            ax.annotate(note, point, xytext=offset, textcoords="offset points", **font)
    ax.margins(0.1)
    return lines
