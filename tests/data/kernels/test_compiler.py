from types import ModuleType

import numpy as np
import pytest

from sklearn_compose.data.formula import compilable
from sklearn_compose.data.kernels.compiler import compile_cached

NOTEBOOK = """
SHIFT = 1.0

@compilable
def helper(x):
    return x + SHIFT

@compilable
def loss(x, scale=1.0):
    return scale * helper(x) + settings.OFFSET + settings.bonus(x)

def kernel(out):
    out[0] = loss(out[0])

settings.OFFSET, settings.bonus = 0.0, compilable(lambda x: 0.0)
"""


@pytest.mark.parametrize(
    "edit",
    [
        "SHIFT = 2.0",
        "helper = compilable(lambda x: x + 2.0)",
        "helper.__code__ = (lambda x: x + 2.0).__code__",
        "loss.__defaults__ = (2.0,)",
        "settings.OFFSET = 1.0",
        "settings.bonus = compilable((lambda size: lambda x: size)(1.0))",
    ],
)
def test_a_kernel_follows_what_is_redefined(edit):
    cells = {"compilable": compilable, "settings": ModuleType("settings")}
    exec(NOTEBOOK, cells)
    kernel = compile_cached(cells["kernel"], callees=())
    kernel(before := np.zeros(1))
    exec(edit, cells)
    kernel(after := np.zeros(1))
    assert (before, after) == (1, 2)
