"""Kernels in a new install, on a processor without wide registers."""

import sys

import numba
import numpy as np
import pytest

from support.commands import spawn
from support.simulated import observe
from undrift_steps import naive_map, sls_direct
from undrift_steps.numerics import plain_vectors

SCRIPT = """
import sys, numpy, undrift, undrift_steps
cleaned = undrift_steps.sls_iterative(undrift_steps.read(paths=sys.argv[1]), order=int(sys.argv[2]), tolerance=1e-10)
numpy.save(sys.argv[3], undrift_steps.naive_map(cleaned).image)
"""


def solve_in_a_new_process(data, order, folder):
    """The map, and how many kernels were compiled for it."""
    given, image = folder / f"order{order}.h5", folder / f"order{order}.npy"
    data.save(given)
    numba = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    log = spawn(sys.executable, "-c", SCRIPT, given, order, image, env=numba)
    return np.load(image), log.count("data saved")


@pytest.mark.slow
def test_narrow_registers_give_the_same_map_and_kernels_compile_once(tmp_path):
    data = observe(detectors=16)
    image, compiled = solve_in_a_new_process(data, 3, tmp_path)
    np.testing.assert_allclose(image, naive_map(sls_direct(data, order=3, group_by="detector")).image, atol=1e-4)
    assert compiled > 0
    assert solve_in_a_new_process(observe(detectors=24, legs=5), 1, tmp_path)[1] == 0


WITHOUT_INTERNALS = """
import sys, warnings, numba.extending, numpy
real, numba.extending.register_model = numba.extending.register_model, None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import undrift_steps
numba.extending.register_model = real
print(*(warning.message for warning in caught))
cleaned = undrift_steps.sls_iterative(undrift_steps.read(paths=sys.argv[1]), tolerance=1e-10)
numpy.save(sys.argv[2], undrift_steps.naive_map(cleaned).image)
"""


@pytest.mark.slow
def test_a_numba_with_other_internals_is_slower_and_gives_the_same_map(tmp_path):
    data = observe(detectors=16)
    data.save(tmp_path / "data.h5")
    log = spawn(sys.executable, "-c", WITHOUT_INTERNALS, tmp_path / "data.h5", tmp_path / "map.npy")
    assert "it will be slower" in log
    expected = naive_map(sls_direct(data, group_by="detector")).image
    np.testing.assert_allclose(np.load(tmp_path / "map.npy"), expected, atol=1e-4)


def test_plain_vectors_do_arithmetic_as_numpy_does():
    @numba.njit
    def combine(out, one, other):
        left, right = plain_vectors.load(one, 2), plain_vectors.load_quad(other, 0)
        plain_vectors.store(out, 4, (left - right) / (left * right + plain_vectors.repeated(3.0)))
        return plain_vectors.total(left)

    out, (one, other) = np.zeros((2, 4)), np.random.default_rng(0).random((2, 3, 2))
    left, right = one.ravel()[2:], other.ravel()[:4]
    assert combine(out, one, other) == pytest.approx(left.sum())
    np.testing.assert_allclose(out, [np.zeros(4), (left - right) / (left * right + 3)])
