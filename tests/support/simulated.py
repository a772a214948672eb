"""Simulated observations, and the error of their maps."""

import numpy as np

from undrift_steps import naive_map, project, simulate, true_map

NO_DRIFT = {"offsets": 0, "common_drift": 0, "subarray_drift": 0, "drift": 0}


def observe(pixel_size=6.4, **settings):
    """256 detectors of PACS's red array, by default in a scan and a cross-scan of 12 legs."""
    return project(simulate(**{"detectors": 256, "size": 600, "legs": 12} | settings), pixel_size=pixel_size)


def error_over_floor(data, sky=None, where=True):
    """The rms of map minus truth, constant removed, over what white noise of unit sigma gives."""
    sky = sky or naive_map(data)
    use = (sky.coverage > 0) & where
    return np.std((sky.image - true_map(data).image)[use]) / np.sqrt(np.mean(1 / sky.coverage[use]))
