"""``max_errors``, which maps labels to caps on their classes' error rates."""

from typing import Any

import numpy as np

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Indices


def read_caps(max_errors: Any, classes: np.ndarray, codes: Indices) -> dict[int, float]:
    """Return the caps by position in ``classes``, given the position of each row's label.

    They are in the order of the classes' first rows, which renaming the classes does not change.
    """
    if not hasattr(max_errors, "items") or not len(max_errors):
        raise ValueError(
            "max_errors must map at least one label to a cap, as in {'severe': 0.05}; got "
            f"{max_errors!r}."
        )
    labels, caps = classes.tolist(), {}
    for key, cap in max_errors.items():
        label = key.item() if isinstance(key, np.generic) else key
        if label not in labels:
            raise ValueError(f"max_errors has the label {label!r}, but the classes are {labels}.")
        check_number(f"max_errors[{label!r}]", cap, 0, 1, ends="()")
        if labels.index(label) not in codes:
            raise ValueError(f"max_errors has the label {label!r}, but no row is of that class.")
        caps[labels.index(label)] = float(cap)
    return {k: caps[k] for k in sorted(caps, key=lambda k: int(np.argmax(codes == k)))}
