"""``random_state`` as a generator."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator seeded from scikit-learn's ``random_state``, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(f"random_state is not usable: {error}") from error
