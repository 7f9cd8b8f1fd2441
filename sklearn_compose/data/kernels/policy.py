"""Whether a sweep is worth a kernel, which takes seconds to compile, or NumPy will do.

A fit compiles once the extra time that it has spent in NumPy reaches the compile time, so it never
takes much over twice the time of the better choice. A process that comes back for another fit is
likely to go on, and compiles much sooner. The two ways differ only in rounding.
"""

from collections import Counter
from collections.abc import Hashable

from sklearn_compose import _costs as costs
from sklearn_compose.data.formula import REGISTRY, Formula

#: For each kernel, the work that NumPy has done in its place in this process.
_PROCESS_WORK: Counter[Hashable] = Counter()
#: The kernels that this process has chosen to compile.
_COMPILED: set[Hashable] = set()


def can_compile(formula: Formula) -> bool:
    """Whether numba is on, and a user's formula has been marked as `compilable`."""
    return formula.moments in REGISTRY and _is_numba_on()


def _is_numba_on() -> bool:
    """Under ``NUMBA_DISABLE_JIT`` a kernel would run as plain Python, far slower than NumPy."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class CompilePolicy:
    """Counts the work that NumPy does in each kernel's place during one fit."""

    def __init__(self) -> None:
        self._fit_work: Counter[Hashable] = Counter()

    def should_compile(self, kernel: Hashable, work: float) -> bool:
        """Compile once NumPy's extra time, past and expected, exceeds the compile time.

        ``work`` is that of the next sweep, in the unit of `_costs`. It is counted if the
        answer is no, since NumPy will then do it.
        """
        this_fit = self._fit_work[kernel]
        other_fits = _PROCESS_WORK[kernel] - this_fit
        expected = this_fit + costs.LEAST_SWEEPS * work + costs.FITS_TO_COME * other_fits
        if kernel in _COMPILED or (expected >= costs.COMPILE_WORK and _is_numba_on()):
            _COMPILED.add(kernel)
            return True
        self._fit_work[kernel] += int(work)
        _PROCESS_WORK[kernel] += int(work)
        return False
