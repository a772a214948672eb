"""The toolkit's operations, against dense algebra."""

import numpy as np
import pytest

from support.problems import ragged
from undrift import UndriftError
from undrift_steps.toolkit import conjugate_gradients, scan_back


@pytest.mark.parametrize("rank", [12, 7])
def test_conjugate_gradients_give_the_least_solution_and_say_when_they_fall_short(rank):
    random = np.random.default_rng(0)
    root = random.normal(size=(12, rank))
    matrix = root @ root.T
    right = matrix @ random.normal(size=12)
    x, converged, _ = conjugate_gradients(matrix.__matmul__, right, tolerance=1e-12)
    assert converged
    np.testing.assert_allclose(x, np.linalg.pinv(matrix, hermitian=True) @ right, atol=1e-6)
    assert conjugate_gradients(matrix.__matmul__, right, max_iterations=2)[1:] == (False, 2)
    assert conjugate_gradients(matrix.__matmul__, right, np.linalg.pinv(matrix).__matmul__)[1:] == (True, 1)


def test_scan_back_reads_each_samples_pixel_and_refuses_another_grid():
    data = ragged()
    image = np.arange(1, data.grid.size + 1).reshape(data.grid.shape)
    for scan, parts in zip(data.scans, data.collect(lambda block: scan_back(image, block)), strict=True):
        np.testing.assert_array_equal(np.vstack(parts), np.asarray(scan.pixel) + 1)
    with pytest.raises(UndriftError, match="the timelines' grid has"):
        data.collect(lambda block: scan_back(image[1:], block))
