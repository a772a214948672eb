"""The loops of check_map, against NumPy and SciPy."""

from types import SimpleNamespace as Stub

import numpy as np
from scipy import fft

from undrift import Flag, Grid, Scan, Timelines
from undrift_steps.checks.residuals import gather_residuals
from undrift_steps.checks.scales import Bands


def test_the_residuals_are_summed_off_the_sources_and_gathered_on_them():
    random, shape = np.random.default_rng(0), (3, 300)
    image, signal, weights = random.normal(size=(4, 4)), random.normal(size=shape), random.uniform(1, 2, shape)
    image[3, 3], on_source = np.nan, np.arange(16) < 2
    pixel, flags = random.integers(-1, 16, shape), random.choice([0, 0, Flag.MASKED, Flag.GLITCH, Flag.DEAD], shape)
    data = Timelines(Scan(signal, pixel=pixel, weights=weights), grid=Grid((4, 4)))
    data = data.rewrite(lambda block: {"flags": flags[block.rows].astype(np.uint16)})
    sources = Stub(mask=on_source.reshape(4, 4), contrast=Stub(side=3, strength=np.ones((4, 4))))
    found = gather_residuals(data, image, np.ones((4, 4)), sources, Stub(samples_across=lambda *_: 2))

    residual, usable = signal - image.ravel()[pixel], (pixel >= 0) & (flags != Flag.DEAD)
    used = usable & (flags != Flag.GLITCH) & ~on_source[pixel] & np.isfinite(residual)
    expected = [np.sum(terms, axis=0, where=used) for terms in (weights * residual, weights, weights * residual**2)]
    np.testing.assert_allclose([*found.weighted, *found.weights, *found.squares], expected, atol=1e-5)
    np.testing.assert_array_equal(found.counts[0], used.sum(axis=0))
    assert (found.usable, found.discarded) == (usable.sum(), np.sum(usable & (flags == Flag.GLITCH)))
    np.testing.assert_allclose(found.on_sources.residual[:, 1], residual[usable & on_source[pixel]], atol=1e-6)


def test_the_power_in_each_band_and_the_modes_that_share_it():
    image = np.random.default_rng(0).standard_t(3, size=(60, 50)).cumsum(axis=1)
    bands, squares = Bands(np.ones(image.shape, bool)), fft.dctn(image, norm="ortho").ravel() ** 2
    power, fourth = np.bincount(bands.index, squares), np.bincount(bands.index, squares**2)
    modes = np.minimum(3 * power**2 / fourth, np.bincount(bands.index))
    np.testing.assert_allclose(bands.power(image), [power, modes], rtol=1e-4)
