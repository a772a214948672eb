"""Each compiled kernel against a twin in plain NumPy or SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from support.problems import GRID, fit_weights, flat, pointing_matrix, random_scan
from undrift import Block, Boresight, Timelines
from undrift.products.flags import BAD
from undrift_steps.cleaning.running_median import running_median
from undrift_steps.mapping.gls import kernels
from undrift_steps.mapping.gls.samples import tiled
from undrift_steps.mapping.noise import residual_rows
from undrift_steps.model.robust_map import add_robust, robust_sums
from undrift_steps.numerics import (
    binning,
    gnomonic,
    smoothing,
)
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.vectors import LANES

seeds = st.integers(0, 10**6)


class Case:
    """A block, with P and W as dense arrays."""

    def __init__(self, seed, weights, bad):
        self.random = random = np.random.default_rng(seed)
        self.data = Timelines(random_scan(random, 3, random.integers(30, 500, 2), bad=bad, weights=weights), grid=GRID)
        self.block = Block(self.data.scans[0], 0, slice(0, 3))
        self.pointing, self.weights, self.signal = pointing_matrix(self.data), fit_weights(self.data), flat(self.data)


cases = st.builds(Case, seeds, st.sampled_from([None, "detector", "sample"]), st.sampled_from([0, 0.2]))


def close(one, other):
    np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-9)


@given(cases)
def test_moments_and_scanning(case):
    block, moments = case.block, np.zeros((GRID.size, 4))
    binning.add_moments(moments, block.signal, block.pixel, block.flags, block.weights, BAD)
    terms = [case.weights * case.signal**power for power in range(3)] + [case.weights > 0]
    close(moments, case.pointing.T @ np.transpose(terms))
    residuals = case.signal - binning.scan_map(binning.mean_of(moments, 0.0), block.pixel).ravel()
    close(residuals, case.signal - case.pointing @ binning.mean_of(moments, 0.0))
    binning.centre(moments)
    np.testing.assert_allclose(
        binning.scatter_of(moments)[0], case.pointing.T @ (case.weights * residuals**2), atol=1e-6
    )


@given(cases)
def test_robust_sums(case):
    block, sky = case.block, case.random.normal(size=GRID.size)
    sums = robust_sums(sky)
    arrays = frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)
    add_robust(sums, *arrays, BAD, 3.0)
    residuals = case.signal - case.pointing @ sky
    shares = case.weights / (case.weights * residuals**2 + 3)
    close(sums[:, :3], case.pointing.T @ np.column_stack([shares, shares * residuals, case.weights * abs(residuals)]))


@given(seeds, st.integers(1, 8), st.integers(17, 60))
def test_running_median(seed, half, length):
    values = np.random.default_rng(seed).integers(0, 9, length) * 1.0
    medians = np.median(np.lib.stride_tricks.sliding_window_view(values, 2 * half + 1), axis=1)
    close(running_median(values, half), np.pad(medians, half, mode="edge"))


@pytest.mark.parametrize("seed", range(3))
def test_gnomonic(seed):
    random = np.random.default_rng(seed)
    ra, dec = random.uniform(-720, 720, (3, 700)), random.uniform(-90, 90, (3, 700))
    matrix, directions = random.normal(size=(3, 3)) * [[9], [9], [1]], gnomonic.Directions.of_angles(ra, dec)
    u, v, depth = np.tensordot(matrix, gnomonic.unit_vectors(ra, dec), 1)
    x, y = np.where(depth > 0, [u / depth, v / depth], np.nan)
    np.testing.assert_allclose(gnomonic.to_plane(directions, matrix), [x, y], rtol=1e-9, atol=1e-11)
    least = np.full(4, np.inf)
    gnomonic.widen_extent(least, directions, matrix, gnomonic.NO_CONE, np.zeros(ra.shape, np.uint16), BAD)
    np.testing.assert_allclose(least, np.nanmin([x, y, -x, -y], axis=(1, 2)), rtol=1e-9)
    column, row = np.round([x, y])
    expected = np.where((column >= 0) & (column < 20) & (row >= 0) & (row < 10), row * 20 + column, -1)
    np.testing.assert_array_equal(gnomonic.to_pixels(directions, matrix, gnomonic.NO_CONE, (10, 20)), expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_boresights_detectors_are_placed_and_found_stray_as_their_coordinates_are(seed):
    random = np.random.default_rng(seed)
    boresight = Boresight(*random.uniform(-40, 40, (3, 300)), random.normal(0, 2e4, (5, 2)))
    matrix, cone = np.array([[9, 10, 0], [5, 0, 10], [1, 0, 0.0]]), np.array([1, 0, 0, 0.3])
    vectors = gnomonic.unit_vectors(*boresight.coordinates())
    is_stray = cone[3] < np.sum((vectors.T - cone[:3]) ** 2, axis=-1).T
    assert 0.2 < is_stray.mean() < 0.8
    u, v, depth = np.tensordot(matrix, vectors, 1)
    of_axes = gnomonic.Directions.of_boresight(boresight.axes(), np.radians(boresight.offsets / 3600))
    for directions in (of_axes, gnomonic.Directions.of_angles(*boresight.coordinates())):
        close(gnomonic.to_plane(directions, matrix, cone), np.where(is_stray, np.inf, [u / depth, v / depth]))
        assert ((gnomonic.to_pixels(directions, matrix, cone, (10, 20), stray=-7) == -7) == is_stray).all()


@given(seeds, st.integers(1, 11), st.integers(1, 300), st.integers(1, 3000))
def test_a_block_is_laid_out_in_tiles(seed, detectors, times, width):
    random, shape = np.random.default_rng(seed), (detectors, times)
    pixel = np.where(random.random(shape) < 0.3, -1, random.integers(width * 4, size=shape)).astype(np.int32)
    (signal, sky, places), level = random.normal(size=(3, *shape)), random.normal(size=width * 4)
    code, downweight = (
        random.integers(4, size=shape, dtype=np.uint8),
        random.integers(3, size=width * 4, dtype=np.uint8),
    )
    pixels, codes, residual, offsets = (tiled(np.zeros(shape, kind)) for kind in (np.uint32, np.uint8, float, np.int8))
    kernels.tile_pixels(pixels, frozen(pixel), width, width + 5)
    kernels.tile_residuals(
        (codes, residual), (*map(frozen, (signal, sky, pixel, code)),), frozen(level), frozen(downweight)
    )
    kernels.tile_offsets(offsets, places)
    latest = np.maximum.accumulate(np.where(pixel >= 0, np.arange(times), np.argmax(pixel >= 0, axis=1)[:, None]), 1)
    y, x = np.divmod(np.take_along_axis(pixel, latest, axis=1).clip(min=0), width)
    used = (pixel >= 0) & (code > 0)
    close(pixels, tiled(y * (width + 5) + x))
    close(codes, tiled(used * np.maximum(code - downweight[pixel].astype(int), 1)))
    close(residual, tiled(used * (signal - sky - level[pixel])))
    close(offsets, tiled(np.round(kernels.OFFSET_STEPS * (places - np.round(places)))))
    kernels.mark_live(of_detectors := np.zeros(detectors, np.uint8), of_times := np.zeros(times, np.uint8), codes)
    close(np.append(of_detectors, of_times), np.append(used.any(axis=1), used.any(axis=0)))


@given(seeds, st.integers(1, 12), st.integers(1, 12), st.integers(0, 7))
def test_the_separable_filter_is_scipys(seed, height, width, reach):
    random = np.random.default_rng(seed)
    image, side = random.normal(size=(height, width)), random.random(reach + 1)
    window = np.append(side[:0:-1], side)
    expected = signal.convolve2d(image, np.outer(window, window))[reach : reach + height, reach : reach + width]
    np.testing.assert_allclose(smoothing.separable_filter(image, window), expected, atol=1e-12)


@given(seeds)
def test_waves_are_fitted_to_the_good_samples_alone_and_anew_at_a_break(seed):
    random = np.random.default_rng(seed)
    lines, good, waves = random.normal(size=(3, 40)), random.random((3, 40)) < 0.7, random.normal(size=(4, 40))
    expected = [line - linalg.lstsq(waves.T[use], line[use])[0] @ waves for line, use in zip(lines, good, strict=True)]
    for piece in (np.s_[:22], np.s_[22:]):
        use, part = good[1, piece], waves[:, piece]
        expected[1][piece] -= linalg.lstsq(part.T[use], expected[1][piece][use])[0] @ part
    residual_rows.subtract_fit(lines, good, waves, np.array([[1, 22]]))
    np.testing.assert_allclose(lines, expected, atol=1e-5)


@given(seeds, st.integers(1, 40), st.integers(0, 3))
def test_a_map_and_shared_series_are_scanned_and_added_up(seed, times, felt):
    random, shape = np.random.default_rng(seed), (2, times, LANES)
    pixel, (x, y) = random.integers(9, size=shape, dtype=np.uint32), random.integers(-125, 126, (2, *shape), np.int8)
    numbers, strength = random.integers(4, size=(2, felt), dtype=np.uint32), random.normal(size=(2, felt, LANES))
    source = kernels.Unknowns(*(random.normal(size=size) for size in (9, 2, (4, times))))
    sink = kernels.Unknowns(np.zeros(9), np.zeros(2 * LANES), np.zeros((4, times)))
    lines = random.normal(size=shape)
    expected = lines + source.image[pixel] + source.slope[0] * x + source.slope[1] * y
    expected += np.einsum("ant,anl->atl", source.series[numbers], strength)
    pointing = kernels.Pointing(*(frozen(array.ravel()) for array in (pixel, x, y)))
    kernels.carry(lines, pointing, kernels.Couplings(frozen(numbers), frozen(strength)), source, sink)
    close(lines, expected)
    close(sink.image, np.bincount(pixel.ravel(), expected.ravel(), 9))
    close(sink.slope.reshape(2, -1).sum(axis=1), [np.sum(expected * x), np.sum(expected * y)])
    close(sink.series, np.einsum("ans,anl,atl->st", np.eye(4)[numbers], strength, expected))
