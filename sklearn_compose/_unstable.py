"""All that this package relies on of other libraries' private names.

Each function says what happens if its name goes away. ``tests/test_unstable.py`` checks both that
and the name itself, so a new release of the library cannot change it unnoticed.
"""

import dis
from collections.abc import Sequence
from pathlib import Path
from types import CodeType
from typing import Any


class WeightedScorerMixin:
    """Answers what scikit-learn's search with several scorers asks of each, when routing is off.

    A search that no longer asks finds ``sample_weight`` in the scorer's signature.
    """

    def _accept_sample_weight(self) -> bool:
        return True


def callback_task(estimator: Any) -> Any:
    """Return scikit-learn's task for a fit that begins, or None if it has no callbacks at all."""
    begin = getattr(estimator, "_init_callback_context", None)
    return None if begin is None else begin(max_subtasks=None)


def has_callbacks(estimator: Any) -> bool:
    """Whether callbacks are set. If they were kept elsewhere, they would see fits but no epochs."""
    return bool(getattr(estimator, "_skl_callbacks", None))


def unordered_shuffles(chunks: Sequence[Any]) -> set[str]:
    """Return the steps of Dask behind some chunks that order the rows anew in each run.

    A shuffle that this misses is refused later, when its chunks fail their checksums.
    """
    names = {str(key[0]) for key in chunks[0].dask if isinstance(key, tuple)}
    return {name for name in names if name.startswith("diskshuffle-")}


def numba_cache_files(dispatcher: Any) -> tuple[Path, str]:
    """Return the folder of a numba function's cache, and a pattern for its files.

    If this raises AttributeError, or the pattern finds nothing, the function is compiled anew.
    """
    return Path(dispatcher.stats.cache_path), f"*.{dispatcher.py_func.__qualname__}-*.nb[ic]"


def imported_modules(code: CodeType) -> set[str]:
    """Return the modules that some code imports when it runs, with a dot for each level up."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = {
        "." * steps[k - 2].argval + step.argval  # the level and the names are loaded just before
        for k, step in enumerate(steps)
        if step.opname == "IMPORT_NAME"
    }
    nested = [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return found.union(*map(imported_modules, nested))
