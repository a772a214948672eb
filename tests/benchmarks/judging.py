"""Observations with every fault, and the figures that a map of them is judged by. The tests use these too."""

import numpy as np

from undrift import Scan, Timelines
from undrift_steps import gls_map, project, simulate, true_map

FIELD = {"instrument": "pacs_red", "size": 1200, "legs": 12}
NOISE = {"knee": 1.0, "slope": 1.0, "common_knee": 1.0, "common_slope": 1.0}
FAULTS = {"glitches": 0.0005, "jumps": 0.1, "dead": 0.01}
SOURCES = {"sources": 12, "source_peak": 300}
NO_DRIFT = {"offsets": 0, "common_drift": 0, "subarray_drift": 0, "drift": 0}
WELL_ABOVE = 1e4  # the sky's power over the noise's


class Judge:
    """Holds a faulty observation, `data`, with its true map and the ideal map of its noise alone."""

    def __init__(self, **settings):
        settings = FIELD | NOISE | FAULTS | SOURCES | settings
        self.data = project(simulate(**settings))
        self.truth, grid = true_map(self.data).image, self.data.grid
        quiet = {"sky": "empty", "sky_file": None, "sources": 0} | dict.fromkeys(FAULTS, 0) | NO_DRIFT
        self.ideal = gls_map(_with_true_spectra(project(simulate(**settings | quiet)), settings), tolerance=1e-5).image
        y, x = np.indices(grid.shape)
        beam = self.data.meta["beam_fwhm"] / self.data.meta["pixel_size"]
        places = np.reshape(self.data.meta["sources"], (-1, 2)).T
        self.radii = [
            np.hypot(x - sx, y - sy) / beam for sx, sy in zip(*grid.wcs.world_to_pixel_values(*places), strict=True)
        ]
        # The square that both scans cover.
        self.side = int(settings["size"] / self.data.meta["pixel_size"])
        self.field = tuple(slice((length - self.side) // 2, (length + self.side) // 2) for length in grid.shape)
        self.away = np.all([radius > 3 for radius in self.radii] + [x >= 0], axis=0)[self.field]

    def error(self, image):
        """The rms error away from the sources, constant removed, over that of ideal GLS."""
        return np.nanstd((image - self.truth)[self.field][self.away]) / np.nanstd(self.ideal[self.field][self.away])

    def fluxes(self, image):
        """Each source's aperture flux over the true map's."""

        def flux(values, radius):
            return np.nansum((values - np.nanmean(values[(radius > 2) & (radius < 3)]))[radius < 1.5])

        return np.array([flux(image, radius) / flux(self.truth, radius) for radius in self.radii])

    def power(self, image):
        """The power over the true map's in octaves of scale, from half the field down; NaN where the noise matters."""
        sky = self._spectrum(self.truth)
        return np.where(sky > WELL_ABOVE * self._spectrum(self.ideal), self._spectrum(image) / sky, np.nan)

    def _spectrum(self, image):
        values, window = image[self.field], np.hanning(self.side)
        power = abs(np.fft.fft2(np.nan_to_num(values - np.nanmean(values)) * window * window[:, None])) ** 2
        cycles = np.hypot(*np.meshgrid(*[np.fft.fftfreq(self.side, 1 / self.side)] * 2))
        return np.array(
            [power[(cycles >= 2**n) & (cycles < 2 ** (n + 1))].mean() for n in range(1, int(np.log2(self.side)))]
        )


def _with_true_spectra(data, settings):
    columns = {"noise_white": 1.0, "noise_knee": settings["knee"], "noise_slope": settings["slope"]}
    common = {"white": 1.0, "knee": settings["common_knee"], "slope": settings["common_slope"]}
    meta = {"common_noise": common if common["knee"] else None}
    # Pixels alone, with no positions: so gls_map solves the plain GLS equations, and fits no slopes within pixels.
    scans = []
    for scan in data.scans:
        detectors = {name: np.full(scan.shape[0], value) for name, value in columns.items()}
        scans.append(
            Scan(scan.signal, pixel=scan.pixel, flags=scan.flags, time=scan.time, detectors=detectors, meta=meta)
        )
    return Timelines(scans, grid=data.grid)
