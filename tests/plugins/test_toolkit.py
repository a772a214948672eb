"""The toolkit's operations, against dense algebra."""

import numpy as np
import pytest

import undrift
from support.problems import ragged
from undrift import UndriftError
from undrift_steps import toolkit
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


def test_conjugate_gradients_overwrite_nothing_of_the_callers():
    diagonal, right, kept = np.arange(1.0, 6), np.ones(5), np.empty(5)
    for precondition in (None, lambda vector: vector, lambda vector: np.divide(vector, diagonal**0.5, out=kept)):
        x, *_ = conjugate_gradients(diagonal.__mul__, right, precondition, tolerance=1e-12, max_iterations=5)
        np.testing.assert_allclose(x, 1 / diagonal)
        assert (right == 1).all()


def test_scan_back_reads_each_samples_pixel_and_refuses_another_grid():
    data = ragged()
    image = np.arange(1, data.grid.size + 1).reshape(data.grid.shape)
    for scan, parts in zip(data.scans, data.collect(lambda block: scan_back(image, block)), strict=True):
        np.testing.assert_array_equal(np.vstack(parts), np.asarray(scan.pixel) + 1)
    with pytest.raises(UndriftError, match="the timelines' grid has"):
        data.collect(lambda block: scan_back(image[1:], block))


def test_residuals_are_data_less_the_mean_of_their_pixel():
    scan = undrift.Scan([[1.0, 3.0, 5.0, 9.0]], pixel=[[0, 0, 1, 0]], weights=[[3.0, 1, 1, 1]], flags=[[0, 0, 0, 1]])
    data = undrift.Timelines(scan, grid=undrift.Grid((1, 2)))
    residuals, use, share = data.collect(toolkit.Residuals.of(data))[0][0]
    np.testing.assert_allclose(residuals, [[-0.5, 1.5, 0, 0]])
    assert use.tolist() == [[True, True, False, False]]
    np.testing.assert_allclose(share, [[0.75, 0.25, 0, 0]])
