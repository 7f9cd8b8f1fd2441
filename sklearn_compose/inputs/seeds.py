"""``random_state`` as a generator."""

from functools import lru_cache
from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator seeded from scikit-learn's ``random_state``, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    draw = _seed_of_integer if isinstance(random_state, int) else _draw_seed
    try:
        return np.random.default_rng(draw(random_state))
    except ValueError as error:
        raise ValueError(f"random_state is not usable: {error}") from error


def _draw_seed(random_state: Any) -> int:
    return check_random_state(random_state).randint(2**31 - 1)


#: An integer always gives the same seed, and starting a ``RandomState`` from it is slow.
_seed_of_integer = lru_cache(_draw_seed)
