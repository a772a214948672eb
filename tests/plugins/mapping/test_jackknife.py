"""The half-difference against its definition."""

import numpy as np
import pytest

from undrift import Grid, Scan, Timelines
from undrift_steps import half_difference


@pytest.mark.parametrize("by", ["scan", "detector"])
def test_it_is_half_the_difference_and_has_the_noise_of_the_whole_map(by):
    pixel = np.tile(np.arange(400), (2, 25))
    signal = np.random.default_rng(0).normal(size=pixel.shape) + np.array([[3.0], [-1.0]])
    scans = [Scan(row, pixel=pixels) for row, pixels in zip(signal, pixel, strict=True)]
    sky = half_difference(Timelines(scans if by == "scan" else Scan(signal, pixel=pixel), grid=Grid((20, 20))), by=by)
    assert sky.image.mean() == pytest.approx(2.0, abs=0.03)
    assert sky.image.std() == pytest.approx(1 / np.sqrt(50), rel=0.1)
    assert sky.error.mean() == pytest.approx(1 / np.sqrt(50), rel=0.03)
