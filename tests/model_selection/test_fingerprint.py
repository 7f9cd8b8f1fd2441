import importlib
import sys
from types import ModuleType

import pytest

from sklearn_compose.model_selection.fingerprint import fingerprint

SOURCE = """
import abc, dataclasses, enum, functools, threading
import numpy as np

LIMIT, TABLE, WEIGHTS = 5, {"lock": threading.Lock(), "rate": 2, "uses": 0}, np.ones(3)
unrelated = 1
config.SIZE = 1

class Kind(enum.Enum):
    PLAIN = 1

@dataclasses.dataclass
class Settings(abc.ABC):
    depth: int = 1

    @property
    def double(self): return 2 * self.depth

    @staticmethod
    def floor(): return -1

@functools.cache
def remembered(x): return x + 10

def scaled(factor): return lambda x: factor * x
triple = scaled(3)

def entry(x, *, offset=7):
    if 0 < LIMIT < x:
        TABLE["uses"] += 1
        return entry(x - 1)
    settings = Settings()
    parts = settings.double, Kind.PLAIN.value, remembered(x), triple(x), config.SIZE, offset
    return sum(p * TABLE["rate"] for p in parts) + WEIGHTS.sum()
"""


def define(source):
    cells = {"__name__": "__main__", "config": ModuleType("config")}
    exec(source, cells)
    return cells["entry"]


@pytest.mark.parametrize(
    "edit",
    [
        ("= 5,", "= 6,"),
        ('"rate": 2', '"rate": 3'),
        ("np.ones", "np.zeros"),
        ("SIZE = 1", "SIZE = 2"),
        ("PLAIN = 1", "PLAIN = 2"),
        ("int = 1", "int = 2"),
        ("2 * self", "3 * self"),
        ("return -1", "return -2"),
        ("x + 10", "x + 11"),
        ("scaled(3)", "scaled(4)"),
        ("offset=7", "offset=8"),
        ("p * TABLE", "p + TABLE"),
    ],
)
def test_all_that_a_function_reads_counts(edit):
    assert fingerprint(define(SOURCE)) != fingerprint(define(SOURCE.replace(*edit)))


def test_place_use_and_other_names_do_not_count():
    moved = define("# A comment.\n" + SOURCE.replace("unrelated = 1", "unrelated = 2"))
    moved(1)
    assert not isinstance(moved, moved.__globals__["Settings"])  # fills the abstract class's cache
    assert fingerprint(moved) == fingerprint(define(SOURCE))


@pytest.mark.parametrize("change", ["global calls; calls += 1; return calls", "log.append(1)"])
def test_state_that_the_code_changes_counts(change):
    entry = define(f"calls, log = 0, []\ndef entry(): {change}")
    before = fingerprint(entry)
    entry()
    assert fingerprint(entry) != before


def test_a_module_imported_inside_a_function_counts(tmp_path, monkeypatch):
    def entry():
        from late_helpers import SIZE

        return SIZE

    (tmp_path / "late_helpers.py").write_text("SIZE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    before = fingerprint(entry)
    assert (entry(), fingerprint(entry)) == (1, before)
    importlib.import_module("late_helpers").SIZE = 2
    assert fingerprint(entry) != before
    del sys.modules["late_helpers"]
