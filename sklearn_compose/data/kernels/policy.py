"""Whether a sweep is worth a kernel, which takes seconds to compile, or NumPy will do.

A fit compiles once the extra time that it has spent in NumPy reaches the compile time, so it never
takes much over twice the time of the better choice. A process that comes back for another fit is
likely to go on, and compiles much sooner. The two ways differ only in rounding.
"""

from collections import Counter
from collections.abc import Hashable

from sklearn_compose import _costs as costs

#: The work that NumPy has done in each kernel's place, in this process.
_RENT: Counter[Hashable] = Counter()
#: The kernels that this process has chosen to compile.
_BOUGHT: set[Hashable] = set()


class Account:
    """The work that NumPy has done in each kernel's place, in one fit."""

    def __init__(self) -> None:
        self._numpy_work: Counter[Hashable] = Counter()

    def uses_kernel(self, kernel: Hashable, work: float) -> bool:
        """Decide for a sweep of so much work, and count it if NumPy is to do it."""
        own = self._numpy_work[kernel]
        expected = own + costs.LEAST_SWEEPS * work + costs.FITS_TO_COME * (_RENT[kernel] - own)
        if kernel in _BOUGHT or expected >= costs.KERNEL_PRICE:
            _BOUGHT.add(kernel)
            return True
        self._numpy_work[kernel] += int(work)
        _RENT[kernel] += int(work)
        return False
