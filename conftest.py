"""Set-up for the tests and for the examples in docstrings and docs."""

import math
from collections import Counter
from collections.abc import Iterator

import matplotlib
import pytest
from matplotlib import pyplot

from sklearn_compose import _costs
from sklearn_compose.data.kernels import policy

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures() -> Iterator[None]:
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def numpy_sweeps(monkeypatch: pytest.MonkeyPatch) -> None:
    """Keep a test's rounding apart from the tests before it. `kernels` overrides this."""
    monkeypatch.setattr(_costs, "COMPILE_WORK", math.inf)
    monkeypatch.setattr(policy, "_COMPILED", set())
    monkeypatch.setattr(policy, "_PROCESS_WORK", Counter())


@pytest.fixture
def kernels(numpy_sweeps: None, monkeypatch: pytest.MonkeyPatch) -> None:
    """Compile for every large table."""
    monkeypatch.setattr(_costs, "COMPILE_WORK", 0)
