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

from scipy import sparse

import sklearn_compose.model_selection
import sklearn_compose.plotting  # noqa: F401  (a module imported under a patch would keep its values)
from sklearn_compose.data import loading
from sklearn_compose.data.kernels import policy
from sklearn_compose.inputs.features import as_matrix
from tests.support.tables import unsorted


class Path(NamedTuple):
    """Values for some of the package's attributes, and the proof that they had their effect."""

    #: A name without a dot is a constant of ``_costs``.
    settings: dict[str, Any]
    #: Functions that only this path calls all of, each with a result other than False.
    witnesses: tuple[str, ...] = ()


_NUMPY = {"COMPILE_WORK": math.inf}
# A table of some hundred rows is then large, and is cut into a few blocks.
_LARGE = _NUMPY | {"SMALL_ENTRIES": 2**9, "BLOCK_WORK": 2**12}
_SCREENED = _LARGE | {"_MIN_SAMPLE": 0}
_SAMPLED = _SCREENED | {
    "training.method._NARROW": 0,
    "_MOST_HESSIAN_ROWS": 0,
    "ONE_GRAM_WIDTH": 0,
    "_EDGE_ROWS": 10**9,  # or else screening would take the tail risks
}
# The metric is exact on two axes, with three classes or one score, and approximate on the rest.
_STRUCTURED = _SAMPLED | {
    "training.method._STRUCTURED_SAMPLE": 120,
    "training.batches._ROUGH_BATCH": 60,
}
_MANY_CLASSES = _STRUCTURED | {
    "training.method._STRUCTURED_UNKNOWNS": 0,
    "training.hessians.structured._LEADING_UNKNOWNS": 6,
}
_WIDE = _STRUCTURED | {"STRUCTURED_WIDTH": 0, "training.hessians.structured._LEADING_COLUMNS": 2}

# No square matrix is formed, so a Newton step is solved by iterating, unless the rows are few.
_ITERATIVE = _LARGE | {"gram_fits": lambda *_: False, "training.method._STRUCTURED_UNKNOWNS": 10**9}


def _stored_sparse(matrix, *arguments, load=loading._in_memory, **fields):
    """Store the rows with their entries out of order, as a text vectoriser does."""
    return load(as_matrix(unsorted(sparse.csr_array(matrix))), *arguments, **fields)


# Any table is stored as a sparse one, and counts as such however full it is.
_SPARSE = _LARGE | {
    "data.loading._in_memory": _stored_sparse,
    "data.table.Table.is_sparse": property(lambda table: table.local),
}
_ROW_STEPS = _SPARSE | {
    "training.method._FORMED_UNKNOWNS": 0,
    "training.sparse.columns._MOST_OF_CAPS": 2,
    "training.method._REGRESSION_CONDITION": 100,
    "training.method._QUADRATIC_CONDITION": 100,
}

_STRUCTURED_SOLVE = "training.hessians.structured.StructuredPreconditioner._solve_rows"


def _both_epochs(name, settings, witness):
    """Return a path that takes quasi-Newton steps, and one that takes sampled steps."""
    prefers = "training.method._prefers_sampling"
    return {
        name: Path(settings | {prefers: lambda *_: False}, (witness,)),
        f"{name}, sampled steps": Path(
            settings | {prefers: lambda _, method: not method.is_exact},
            (witness, "training.batches.epoch_shape"),
        ),
    }


PATHS = {
    "plain": Path(_NUMPY),
    "large": Path(_LARGE, ("_costs.is_large",)),
    **_both_epochs("sampled", _SAMPLED, "data.sampling.Sampler.draw"),
    **_both_epochs("structured classes", _MANY_CLASSES, _STRUCTURED_SOLVE),
    **_both_epochs("structured columns", _WIDE, _STRUCTURED_SOLVE),
    "iterative": Path(_ITERATIVE, ("engine.preconditioners.linalg.conjugate_gradients",)),
    "row steps": Path(_ROW_STEPS, ("data.kernels.row_steps.run_steps",)),
    "one-hot tail": Path(_SPARSE | _ITERATIVE, ("training.method._is_one_hot_tail",)),
    "screened": Path(_SCREENED, ("training.screened_rows.RowScreen.subproblem",)),
    "batched": Path(_SAMPLED, ("training.batched_path.minimise_together",)),
    "compiled": Path(_LARGE | {"COMPILE_WORK": 0}, ("data.kernels.fused_sweep.sweep",)),
}


def _owner_and_name(attribute):
    owner, _, name = attribute.rpartition(".")
    return pkgutil.resolve_name(f"sklearn_compose.{owner or '_costs'}"), name


@contextmanager
def _replaced(owner, name, value, modules):
    """Replace an attribute, also in each of the modules that has imported it by name."""
    original = getattr(owner, name)
    holders = {owner} | {module for module in modules if vars(module).get(name) is original}
    with ExitStack() as stack:
        for holder in holders:
            stack.enter_context(mock.patch.object(holder, name, value))
        yield


def _watched(witness, sightings, modules):
    owner, name = _owner_and_name(witness)
    function = getattr(owner, name)

    def watch(*args, **kwargs):
        result = function(*args, **kwargs)
        if result is not False:
            sightings.add(witness)
        return result

    return _replaced(owner, name, watch, modules)


@contextmanager
def forced(name):
    """Force a path. Yield the set of its witnesses that have been seen so far."""
    path, sightings = PATHS[name], set()
    modules = [module for key, module in sys.modules.items() if key.startswith("sklearn_compose")]
    with ExitStack() as stack:
        # A kernel that was compiled earlier would be used whatever `COMPILE_WORK` is.
        stack.enter_context(mock.patch.multiple(policy, _COMPILED=set(), _PROCESS_WORK=Counter()))
        for witness in path.witnesses:
            stack.enter_context(_watched(witness, sightings, modules))
        for attribute, value in path.settings.items():
            stack.enter_context(_replaced(*_owner_and_name(attribute), value, modules))
        yield sightings
