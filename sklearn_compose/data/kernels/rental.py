"""Whether a sweep is worth a kernel, which takes seconds to compile, or NumPy will do.

NumPy is rent, and a kernel is a purchase. One fit buys only when its own rent has reached the
price, so it never takes much over twice what it might have. A process that comes back for
another fit is likely to go on, and buys much sooner. The two differ only in rounding.
"""

from collections import Counter
from collections.abc import Hashable

from sklearn_compose import _costs as costs

#: The work that NumPy has done in each kernel's place, in this process.
_RENT: Counter[Hashable] = Counter()
_BOUGHT: set[Hashable] = set()


class Account:
    """One fit's share of the rent."""

    def __init__(self) -> None:
        self._paid: Counter[Hashable] = Counter()

    def uses_kernel(self, kernel: Hashable, work: float) -> bool:
        """Decide for a sweep of so much work, and charge it if NumPy is to do it."""
        own = self._paid[kernel]
        expected = own + costs.LEAST_SWEEPS * work + costs.FITS_TO_COME * (_RENT[kernel] - own)
        if kernel in _BOUGHT or expected >= costs.KERNEL_PRICE:
            _BOUGHT.add(kernel)
            return True
        self._paid[kernel] += int(work)
        _RENT[kernel] += int(work)
        return False
