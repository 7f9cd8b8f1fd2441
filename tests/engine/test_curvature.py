import numpy as np
import pytest

from sklearn_compose.engine.curvature import estimate_curvature
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from tests.engine.test_epoch import Quadratic


@pytest.mark.parametrize("smallest", [0.2, -0.5])
def test_lanczos_finds_the_extreme_curvatures(smallest):
    problem = Quadratic(np.linspace(smallest, 3, 8))
    point = problem.point(np.ones(8))
    found = estimate_curvature(problem.gradient, point, DiagonalPreconditioner(np.ones(8)), 8, 1e-5)
    assert (found.smallest, found.largest) == pytest.approx((smallest, 3), rel=1e-6)
    if smallest < 0:
        assert abs(found.downhill[0]) == pytest.approx(1)
    else:
        assert found.downhill is None
