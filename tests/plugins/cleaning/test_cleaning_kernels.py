"""The cleaning steps' numerics, against NumPy and SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

from support.problems import GRID, random_scan
from undrift import Block, Timelines
from undrift_steps.cleaning import steps_in_level
from undrift_steps.cleaning.blind import response_sums
from undrift_steps.cleaning.naive_sky import NaiveSky
from undrift_steps.cleaning.running_median import level_of, running_median
from undrift_steps.numerics.binning import scatter_of
from undrift_steps.numerics.robust import nan_median
from undrift_steps.toolkit import Residuals, bin_moments

pytestmark = [pytest.mark.parametrize("seed", range(5)), pytest.mark.filterwarnings("ignore:All-NaN")]


def with_holes(seed, shape):
    """Whole numbers, so that there are ties."""
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < 0.3, np.nan, random.integers(20, size=shape))


def test_the_level_is_the_running_median_of_each_run_joined_over_its_holes(seed):
    values, edges = with_holes(seed, (3, 200)), np.array([0, 60, 200])
    for row, level in zip(values, level_of(values, 4, edges), strict=True):
        for start, stop in pairwise(edges):
            at = start + np.flatnonzero(np.isfinite(row[start:stop]))
            medians = np.pad(ndimage.median_filter(row[at], 9)[4:-4], 4, mode="edge")
            np.testing.assert_allclose(level[start:stop], np.interp(np.arange(start, stop), at, medians), atol=1e-5)


def test_medians_without_nans(seed):
    values = with_holes(seed, (50, 4, 3))
    np.testing.assert_array_equal(nan_median(values), np.nanmedian(values, axis=-1))


def test_a_run_shorter_than_the_window_has_its_upper_median_for_a_level(seed):
    values, edges = with_holes(seed, (3, 100)), np.array([0, 1, 8, 20, 30, 100])
    for row, level in zip(values, level_of(values, 6, edges), strict=True):
        for start, stop in pairwise(edges[:-1]):
            ordered = np.sort(row[start:stop][np.isfinite(row[start:stop])])
            np.testing.assert_array_equal(level[start:stop], ordered[len(ordered) // 2] if len(ordered) else 0)


@pytest.mark.parametrize("length", [5, 69, 5124, 5125, 12_000])
def test_the_parts_of_a_long_running_median_join_up(seed, length):
    values = np.random.default_rng(seed).normal(size=length).astype(np.float32)
    expected = np.pad(ndimage.median_filter(values, 5)[2:-2], 2, mode="edge")
    np.testing.assert_array_equal(running_median(values, 2), expected)


def usable_of(values):
    at = np.flatnonzero(~np.isnan(values))
    return steps_in_level._Usable(values, at, np.searchsorted(at, np.arange(len(values) + 1) * values.shape[1]))


def test_the_medians_beside_a_place_keep_to_its_row(seed):
    usable = usable_of(with_holes(seed, (3, 30)))
    rows, numbers = usable.at // 30, np.arange(len(usable.at))
    expected = [np.nanmedian(usable.around(rows, numbers, *span), axis=1) for span in ((-8, -2), (2, 8))]
    np.testing.assert_array_equal(usable.sides(rows, numbers, 2, 8), expected)


def test_the_changes_of_level_keep_to_their_row(seed):
    values = with_holes(seed, (3, 90))
    for row, changes in zip(values, steps_in_level._changes(usable_of(values), 4), strict=True):
        level = np.pad(ndimage.median_filter(row[~np.isnan(row)], 9)[4:-4], (9, 8), mode="edge")
        expected = (level[9:] - level[:-9])[::4]
        np.testing.assert_array_equal(changes[: len(expected)], expected)
        assert np.isnan(changes[len(expected) :]).all()


@pytest.mark.parametrize("weights", [None, "detector", "sample"])
def test_samples_against_the_naive_map(seed, weights):
    random = np.random.default_rng(seed)
    data = Timelines(random_scan(random, 3, [20, 130], bad=0.2, weights=weights), grid=GRID)
    block, moments, is_flat = Block(data.scans[0], 0, slice(0, 3)), bin_moments(data), random.random(GRID.size) < 0.5
    scaled, flat, sky, error = NaiveSky.of(moments, is_flat).compare(block)
    naive, in_map = Residuals.of(data), block.good & (block.pixel >= 0) & (block.weights > 0)
    residuals, use, share = naive(block)
    np.testing.assert_array_equal(~np.isnan(scaled) & (block.flags == 0), use)
    np.testing.assert_allclose(scaled[use], residuals[use] * np.sqrt(block.weights[use] / (1 - share[use])), atol=1e-9)
    np.testing.assert_array_equal(flat, is_flat[block.pixel] & in_map)
    maps = np.array([naive.sky, np.sqrt(scatter_of(moments)[2] * naive.inverse_weight)])
    np.testing.assert_allclose([sky, error], np.where(in_map, maps[:, block.pixel], np.nan))


def test_the_response_is_summed_over_clear_changes(seed):
    signal, error = np.random.default_rng(seed).random((2, 3, 100)) + 0.5
    sky = with_holes(seed, (3, 100))
    seen, change = (values[:, 3:] - values[:, :-3] for values in (signal, sky))
    clear = abs(change) > 4 * np.hypot(error[:, 3:], error[:, :-3])
    expected = np.sum([clear, change**2, change * seen, seen**2], axis=2, where=clear)
    np.testing.assert_allclose(response_sums(signal, sky, error, 3), expected.T)
