"""The steps `simulate` and `true_map`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import (
    Angle,
    Block,
    Duration,
    InputPath,
    OneOrMore,
    Rows,
    Scan,
    SkyMap,
    Timelines,
    UndriftError,
    step,
)
from undrift_steps.simulation.faults import Faults, Stream
from undrift_steps.simulation.scanning import focal_plane, raster
from undrift_steps.simulation.skies import SkyScanner, add_source, fine_grid, sky_from_file, synthetic_sky
from undrift_steps.toolkit import BANDS, bands_named, bin_moments, sky_map

Instrument = Literal["pacs_blue", "pacs_green", "pacs_red", "spire_psw", "spire_pmw", "spire_plw"]
_UNITS = {"PACS": "MJy/sr", "SPIRE": "Jy/beam"}
_SPEEDS = {"PACS": 20.0, "SPIRE": 30.0}
_LEG_SPACING = 150.0  # arcsec


@step
def simulate(
    *,
    instrument: Annotated[Instrument, Field(description="The array, with its beam and sampling rate.")] = "pacs_red",
    detectors: Annotated[int | None, Field(ge=1, description="Thin the array to so many. Default: all.")] = None,
    size: Annotated[Angle, Field(gt=0, le=72_000, description="The side of the square that is scanned.")] = 900.0,
    centre: Annotated[tuple[float, float], Field(description="Its ICRS RA and Dec, in degrees.")] = (83.8, -5.4),
    legs: Annotated[int | None, Field(ge=1, description="Legs in a scan. Default: 150 arcsec apart.")] = None,
    angles: Annotated[
        list[float], OneOrMore(), Field(min_length=1, description="A scan along each of these position angles.")
    ] = [90.0, 0.0],  # noqa: B006 - checking makes a copy
    speed: Annotated[float | None, Field(gt=0, description="In arcsec/s. Default: 20 for PACS, 30 for SPIRE.")] = None,
    turnaround: Annotated[Duration, Field(ge=0, description="The gap between legs.")] = 5.0,
    sky: Annotated[
        Literal["diffuse", "galaxy", "faint", "empty"], Field(description="The kind of synthetic sky.")
    ] = "diffuse",
    sky_file: Annotated[InputPath | None, Field(description="A FITS map to stretch over the field instead.")] = None,
    sky_level: Annotated[float, Field(ge=0, description="The sky's rms, in sigma.")] = 2.0,
    sources: Annotated[int, Field(ge=0, description="Point sources to add.")] = 0,
    source_peak: Annotated[float, Field(description="Their peak, in sigma.")] = 100.0,
    sigma: Annotated[float, Field(gt=0, description="The white noise of a sample, in MJy/sr or Jy/beam.")] = 1.0,
    white: Annotated[bool, Field(description="Whether to add the white noise.")] = True,
    knee: Annotated[float, Field(ge=0, description="The knee of each detector's 1/f noise, in Hz.")] = 0.0,
    slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.0,
    common_knee: Annotated[float, Field(ge=0, description="The knee of a 1/f drift of the array, in Hz.")] = 0.0,
    common_slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.0,
    offsets: Annotated[float, Field(ge=0, description="The rms offset of a timeline, in sigma.")] = 1000.0,
    leg_offsets: Annotated[float, Field(ge=0, description="The rms offset of each of its legs, in sigma.")] = 0.0,
    order: Annotated[int, Field(ge=0, le=20, description="The degree of the polynomial drifts.")] = 3,
    common_drift: Annotated[float, Field(ge=0, description="The rms coefficient of the array's, in sigma.")] = 100.0,
    subarray_drift: Annotated[float, Field(ge=0, description="That of each sub-array's, in sigma.")] = 30.0,
    drift: Annotated[float, Field(ge=0, description="That of each timeline's, in sigma.")] = 10.0,
    glitches: Annotated[float, Field(ge=0, le=0.1, description="Glitches for each sample.")] = 0.0,
    jumps: Annotated[float, Field(ge=0, le=100, description="Jumps for each timeline.")] = 0.0,
    dead: Annotated[float, Field(ge=0, le=1, description="The share of timelines that stay constant.")] = 0.0,
    seed: Annotated[int, Field(ge=0, description="The same seed gives the same data.")] = 0,
) -> Timelines:
    """Simulate a Herschel observation with a known sky.

    Each fault has random numbers of its own, so switching one off leaves the rest as they were. The metadata hold
    the sky, as `true_sky`, and the point sources' RA and Dec, as `sources`. No fault is flagged.
    """
    band = BANDS[bands_named(instrument.partition("_")[2])[0]]
    places, columns = focal_plane(band, detectors)
    turned = max(abs(np.sin(np.radians(angles))) + abs(np.cos(np.radians(angles))))
    width = size * turned + 2 * np.hypot(*focal_plane(band, None)[0].T).max() + 4 * band.beam_fwhm
    grid = fine_grid(band, centre, width)
    per_arcsec = (grid.shape[0] - 1) / width
    beam, random = band.beam_fwhm * per_arcsec, np.random.default_rng([seed, Stream.SKY])
    side = size * per_arcsec
    image = sky_from_file(sky_file, grid, beam) if sky_file else synthetic_sky(sky, grid, beam, side, random)
    image *= sky_level
    spots = np.random.default_rng([seed, Stream.SOURCES]).uniform(-0.4, 0.4, (sources, 2))
    spots = spots * side + (grid.shape[0] - 1) / 2
    for x, y in spots:
        add_source(image, x, y, source_peak, beam)
    nothing = np.zeros(grid.shape, np.uint8)
    truth = SkyMap((sigma * image).astype(np.float32), nothing, nothing, grid, _UNITS[band.instrument])
    del image

    scans: list[Scan] = []
    legs, speed = legs or max(2, round(size / _LEG_SPACING)), speed or _SPEEDS[band.instrument]
    for number, angle in enumerate(angles):
        track = raster(band, places, centre, size, legs, angle, speed, turnaround)
        faults = Faults(
            seed, number, track, band.rate, white, knee, slope, offsets, leg_offsets, order,
            common_drift, subarray_drift, drift, common_knee, common_slope, glitches, jumps, dead,
        )  # fmt: skip
        start = scans[-1].time[-1] + 60 if scans else 1.7e9
        scans.append(_scan(faults, SkyScanner(truth), sigma, start, columns))
    positions = np.column_stack(grid.wcs.pixel_to_world_values(*spots.T)).tolist()
    return Timelines(
        scans, unit=truth.unit, meta=band.meta() | {"simulated": True, "true_sky": truth, "sources": positions}
    )


def _scan(faults: Faults, scanner: SkyScanner, sigma: float, start: float, columns: dict[str, np.ndarray]) -> Scan:
    track = faults.raster

    def signal(rows: slice) -> np.ndarray:
        values = scanner(Block(scan, faults.scan, rows)) + sigma * faults.of_block(rows, columns["subarray"])
        for line, detector in zip(values, range(rows.start, rows.stop), strict=True):
            if faults.is_dead(detector):
                line[:] = sigma * faults.offset(detector)
        return values

    shape, time = (len(track.boresight.offsets), len(track.tick)), start + track.tick / faults.rate
    scan = Scan(Rows(shape, np.float32, signal), boresight=track.boresight, time=time, leg=track.leg, detectors=columns)
    return scan


@step
def true_map(data: Timelines) -> SkyMap:
    """Make the map that simulated timelines, with their grid and flags, would give without noise or faults."""
    if "true_sky" not in data.meta:
        raise UndriftError("true_map needs timelines that the step 'simulate' made.")
    sky = sky_map(data, bin_moments(data, signal=SkyScanner(data.meta["true_sky"])))
    return sky.replace(error=sky.image * 0)
