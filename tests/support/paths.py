"""Send small data down the code paths that are meant for large data.

This is the only file of the invariance tests that knows the package's internals.
"""

import math
import pkgutil
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import sklearn_compose.model_selection
import sklearn_compose.plotting  # noqa: F401  (a module imported under a patch would keep its values)
from sklearn_compose import _costs
from sklearn_compose.data.kernels import policy


class Path(NamedTuple):
    """Values for constants of ``_costs``, and the proof that they had their effect."""

    costs: dict[str, Any]
    #: A function that only this path calls, or calls with a true result.
    witness: str | None = None


_NUMPY = {"COMPILE_WORK": math.inf}
# A table of some hundred rows is then large, and is cut into a few blocks.
_LARGE = _NUMPY | {"SMALL_ENTRIES": 2**9, "BLOCK_WORK": 2**12}
_SCREENED = _LARGE | {"_MIN_SAMPLE": 0}
_SAMPLED = _SCREENED | {
    "_NARROW": 0,
    "_MOST_HESSIAN_ROWS": 0,
    "ONE_GRAM_WIDTH": 0,
    "_EDGE_ROWS": 10**9,  # or else screening would take the tail risks
}

PATHS = {
    "plain": Path(_NUMPY),
    "large": Path(_LARGE, "_costs.is_large"),
    "sampled": Path(_SAMPLED, "data.sampling.Sampler.draw"),
    "screened": Path(_SCREENED, "training.screening.minimise_by_screening"),
    "batched": Path(_SAMPLED, "training.batched_path.minimise_together"),
    "compiled": Path(_LARGE | {"COMPILE_WORK": 0}, "data.kernels.fused_sweep.sweep"),
}


@contextmanager
def _replaced(owner, name, value):
    """Replace an attribute, also in every module of the package that has imported it by name."""
    original = getattr(owner, name)
    modules = [module for key, module in sys.modules.items() if key.startswith("sklearn_compose")]
    holders = {owner} | {module for module in modules if vars(module).get(name) is original}
    with ExitStack() as stack:
        for holder in holders:
            stack.enter_context(mock.patch.object(holder, name, value))
        yield


def _watched(witness, sightings):
    owner_name, _, name = witness.rpartition(".")
    owner = pkgutil.resolve_name(f"sklearn_compose.{owner_name}")
    function = getattr(owner, name)

    def watch(*args, **kwargs):
        result = function(*args, **kwargs)
        if result is not False:
            sightings.append(witness)
        return result

    return _replaced(owner, name, watch)


@contextmanager
def forced(name):
    """Force a path. Yield a list that gains an entry whenever it is taken."""
    path, sightings = PATHS[name], []
    with ExitStack() as stack:
        # A kernel that was compiled earlier would be used whatever `COMPILE_WORK` is.
        stack.enter_context(mock.patch.multiple(policy, _COMPILED=set(), _PROCESS_WORK=Counter()))
        if path.witness:
            stack.enter_context(_watched(path.witness, sightings))
        for constant, value in path.costs.items():
            stack.enter_context(_replaced(_costs, constant, value))
        yield sightings
