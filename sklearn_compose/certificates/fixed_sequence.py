"""The fixed-sequence test, which chooses among models at no cost in confidence.

Models are put in order without the held-out rows, and are tested on those rows until one fails.
The last to pass can break its limit only if the first model that breaks it has passed. That is a
single test, so the level needs no correction for the number of models.
"""

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import TypeVar

_Model = TypeVar("_Model")


def before_first_failure(
    sequence: Iterable[_Model], passes: Callable[[_Model], bool]
) -> list[_Model]:
    """Return the models that pass before one fails. Later ones are not even computed."""
    return list(takewhile(passes, sequence))
