"""The multinomial loss of a stack of scores, in NumPy."""

import numpy as np

from sklearn_compose._typing import Array


def softmax_loss(scores: Array, targets: Array) -> tuple[Array, Array]:
    """Return ``-log(softmax(s)[target])`` for each row, and its slopes ``softmax(s) - onehot``.

    The scores and the slopes have the shape (class, row).
    """
    chosen = targets.astype(np.intp), np.arange(len(targets))
    odds = np.subtract(scores, scores.max(axis=0), order="C")
    margin = -odds[chosen]
    np.exp(odds, out=odds)
    # Summing the other classes apart keeps the digits of a loss near zero.
    own, odds[chosen] = odds[chosen], 0.0
    others = odds.sum(axis=0)
    odds[chosen] = -others
    odds *= 1.0 / (others + own)
    return margin + np.log1p(others + (own - 1.0)), odds
