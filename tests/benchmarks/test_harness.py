import numba
import pytest

from benchmarks.harness import race


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_run_that_compiles_is_run_again():
    double = numba.njit(lambda x: 2 * x)
    calls = []
    race(2, pause=0, run=lambda: calls.append(double(1)))
    assert calls == [2, 2, 2]
