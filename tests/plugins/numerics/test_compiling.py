"""Kernels in a new install, on a processor without wide registers."""

import sys

import numpy as np

from support.commands import spawn
from support.simulated import observe
from undrift_steps import naive_map, sls_direct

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


def test_narrow_registers_give_the_same_map_and_kernels_compile_once(tmp_path):
    data = observe(detectors=16)
    image, compiled = solve_in_a_new_process(data, 3, tmp_path)
    np.testing.assert_allclose(image, naive_map(sls_direct(data, order=3, group_by="detector")).image, atol=1e-4)
    assert compiled > 0
    assert solve_in_a_new_process(observe(detectors=24, legs=5), 1, tmp_path)[1] == 0
