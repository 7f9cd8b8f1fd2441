"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: An array of float64. NumPy's stubs lose that type in too many functions to state it.
Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
#: A two-dimensional NumPy array or a SciPy CSR matrix, of float32 or float64.
Matrix: TypeAlias = Any
