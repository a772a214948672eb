"""The step `simulate`."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from undrift import Angle, Block, Boresight, Duration, Flag, InputPath, OneOrMore, Rows, Scan, Timelines, step
from undrift_steps.simulation.faults import Faults, ScanFaults
from undrift_steps.simulation.instruments import InstrumentName, instrument_named
from undrift_steps.simulation.scanning import BetweenLegs, Pattern, PointingFaults
from undrift_steps.simulation.skies import SkySettings, make_sky, sky_scanner
from undrift_steps.simulation.streams import Stream

_FIRST_TIME = 1.7e9  # seconds: as large as real time stamps, so that lost precision shows
_PAUSE = 60.0  # seconds between scans


@step
def simulate(
    *,
    instrument: Annotated[
        InstrumentName, Field(description="The array, with its beam and sampling rate.")
    ] = "pacs_red",
    detectors: Annotated[int | None, Field(ge=1, description="Thin the array to so many. Default: all.")] = None,
    size: Annotated[Angle, Field(gt=0, le=72_000, description="The length of a leg.")] = 900.0,
    width: Annotated[
        Angle | None, Field(ge=0, le=72_000, description="What the legs cover, across. Default: size.")
    ] = None,
    centre: Annotated[tuple[float, float], Field(description="The field's ICRS RA and Dec, in degrees.")] = (
        83.8,
        -5.4,
    ),
    legs: Annotated[
        int | None, Field(ge=1, description="Legs in a scan. Default: 150 arcsec apart; 9 for the dish.")
    ] = None,
    angles: Annotated[
        list[float], OneOrMore(), Field(min_length=1, description="A scan along each of these position angles.")
    ] = [90.0, 0.0],  # noqa: B006 - checking makes a copy
    array_angle: Annotated[
        float | None, Field(description="The array's position angle. Default: it turns with the legs.")
    ] = None,
    speed: Annotated[float | None, Field(gt=0, description="In arcsec/s. Default: 20 for PACS, else 30.")] = None,
    turnaround: Annotated[Duration, Field(ge=0, description="The time between legs.")] = 5.0,
    between_legs: Annotated[
        BetweenLegs, Field(description="The turnarounds: a gap, samples of leg 0, or those flagged.")
    ] = "gap",
    sky: Annotated[
        Literal["diffuse", "galaxy", "faint", "empty"], Field(description="The kind of synthetic sky.")
    ] = "diffuse",
    sky_file: Annotated[InputPath | None, Field(description="A FITS map to stretch over the field instead.")] = None,
    sky_level: Annotated[float, Field(ge=0, description="The sky's rms, in sigma.")] = 2.0,
    sources: Annotated[int, Field(ge=0, description="Point sources to add.")] = 0,
    source_peak: Annotated[float, Field(description="Their peak, in sigma.")] = 100.0,
    faintest_source: Annotated[
        float | None, Field(gt=0, description="Spread the peaks down to this, in equal ratios.")
    ] = None,
    source_spread: Annotated[
        float, Field(ge=0, le=1, description="The share of the field's side that they lie in.")
    ] = 0.8,
    interpolation: Annotated[
        Literal["linear", "cubic"], Field(description="Of the sky between its pixels. Very bright skies need cubic.")
    ] = "linear",
    sigma: Annotated[float, Field(gt=0, description="The white noise of a sample, in MJy/sr, Jy/beam or K.")] = 1.0,
    white: Annotated[bool, Field(description="Whether to add the white noise.")] = True,
    knee: Annotated[float, Field(ge=0, description="The knee of each detector's 1/f noise, in Hz.")] = 0.0,
    slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.0,
    common_knee: Annotated[float, Field(ge=0, description="The knee of a 1/f drift of the array, in Hz.")] = 0.0,
    common_slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.0,
    subarray_knee: Annotated[float, Field(ge=0, description="The knee of each sub-array's 1/f noise, in Hz.")] = 0.0,
    subarray_slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.5,
    line_knee: Annotated[float, Field(ge=0, description="The knee of each read-out line's 1/f noise, in Hz.")] = 0.0,
    line_slope: Annotated[float, Field(gt=0, le=3, description="Its slope.")] = 1.0,
    atmosphere: Annotated[float, Field(ge=0, description="The atmosphere's rms change in a second, in sigma.")] = 0.0,
    coupling: Annotated[
        float,
        Field(
            ge=0,
            description="The relative scatter in how detectors feel the array's drifts, atmosphere, decay and burp.",
        ),
    ] = 0.0,
    offsets: Annotated[float, Field(ge=0, description="The rms offset of a timeline, in sigma.")] = 1000.0,
    leg_offsets: Annotated[float, Field(ge=0, description="The rms offset of each of its legs, in sigma.")] = 0.0,
    order: Annotated[int, Field(ge=0, le=20, description="The degree of the polynomial drifts.")] = 3,
    common_drift: Annotated[float, Field(ge=0, description="The rms coefficient of the array's, in sigma.")] = 100.0,
    subarray_drift: Annotated[float, Field(ge=0, description="That of each sub-array's, in sigma.")] = 30.0,
    drift: Annotated[float, Field(ge=0, description="That of each timeline's, in sigma.")] = 10.0,
    decay: Annotated[
        float, Field(description="The settling after a calibration block, at each scan's start, in sigma.")
    ] = 0.0,
    decay_time: Annotated[Duration, Field(gt=0, description="The time in which it falls to 1/e.")] = 15.0,
    burp: Annotated[float, Field(description="The rise of a cooler burp in the first scan, in sigma.")] = 0.0,
    burp_time: Annotated[Duration, Field(gt=0, description="The time that the rise takes.")] = 60.0,
    tone: Annotated[float, Field(ge=0, description="The amplitude of a sine wave, in sigma.")] = 0.0,
    tone_frequency: Annotated[float, Field(gt=0, description="Its frequency, in Hz.")] = 1.3,
    tone_in_phase: Annotated[bool, Field(description="Whether all detectors share its phase.")] = False,
    glitches: Annotated[float, Field(ge=0, le=0.1, description="Glitches for each sample.")] = 0.0,
    glitch_tail: Annotated[
        float, Field(ge=0, le=1000, description="Give every glitch a tail that falls to 1/e in so many samples.")
    ] = 0.0,
    jumps: Annotated[float, Field(ge=0, le=100, description="Jumps for each timeline.")] = 0.0,
    line_jumps: Annotated[float, Field(ge=0, le=100, description="Jumps for each read-out line, in each scan.")] = 0.0,
    dead: Annotated[float, Field(ge=0, le=1, description="The share of timelines that stay constant.")] = 0.0,
    scan_shift: Annotated[Angle, Field(ge=0, description="How far apart the scans truly lie.")] = 0.0,
    lag: Annotated[Duration, Field(description="How late the signal is for its pointing.")] = 0.0,
    jitter: Annotated[Angle, Field(ge=0, description="The rms wander of the pointing, on each axis.")] = 0.0,
    jitter_time: Annotated[Duration, Field(gt=0, description="The time over which it changes.")] = 20.0,
    time_constant: Annotated[Duration, Field(ge=0, description="That of the detectors' response to the sky.")] = 0.0,
    gains: Annotated[float, Field(ge=0, le=0.5, description="The relative scatter of the detectors' gains.")] = 0.0,
    scan_gains: Annotated[float, Field(ge=0, le=0.5, description="That of the scans' gains.")] = 0.0,
    readouts: Annotated[int, Field(ge=1, le=16, description="Each sample is the mean of so many; 4 for PACS.")] = 1,
    focal_scale: Annotated[float, Field(gt=0, description="The focal plane's true size over the recorded one.")] = 1.0,
    focal_angle: Annotated[
        float, Field(description="Its true position angle less the recorded one, in degrees.")
    ] = 0.0,
    rate: Annotated[float | None, Field(gt=0, description="Samples a second. Default: the instrument's.")] = None,
    seed: Annotated[int, Field(ge=0, description="The same seed gives the same data.")] = 0,
) -> Timelines:
    """Simulate an observation with a known sky, by Herschel or by a dish with two feeds.

    Each fault has random numbers of its own, so switching one off leaves the rest as they were. No fault is flagged.
    The metadata hold the sky, as `true_sky`, and the point sources' RA and Dec, as `sources`. Where those faults
    are on, each scan's metadata hold its `true_pointing`, `true_gains` and `true_couplings`.

    A PACS mini-map is size 180, width 40, legs 10, angles [70, 110], array_angle 0 and between_legs 'flagged'.
    A survey in parallel mode is speed 60 and rate 10, with readouts 4 and a time_constant for PACS.
    """
    parameters = dict(locals())
    array = instrument_named(instrument)
    band = array.band
    places, columns = array.thinned(detectors)
    width = size if width is None else width
    parameters |= {
        "rate": rate or band.rate,
        "width": width,
        "legs": legs or max(2, round(width / array.leg_spacing)),
        "speed": speed or array.speed,
    }
    pattern, pointing, faults = (
        _taken(Pattern, parameters),
        _taken(PointingFaults, parameters),
        _taken(Faults, parameters),
    )

    diagonal = max(abs(np.sin(np.radians(angles))) + abs(np.cos(np.radians(angles))))
    overshoot = 0.0 if between_legs == "gap" else pattern.speed * turnaround / 2
    extent = (max(size, width) + overshoot) * diagonal + 2 * np.hypot(*array.offsets.T).max() + 4 * band.beam_fwhm
    truth, positions = make_sky(_taken(SkySettings, parameters), band, extent, array.unit)
    scan_sky = sky_scanner(truth)
    gain_of_detector = _gains(gains, len(places), np.random.default_rng([seed, Stream.GAIN]))
    gain_of_scan = _gains(scan_gains, len(angles), np.random.default_rng([seed, Stream.SCAN_GAIN]))

    scans: list[Scan] = []
    for number, angle in enumerate(angles):
        raster = pattern.raster(angle)
        time = (scans[-1].time[-1] + _PAUSE if scans else _FIRST_TIME) + raster.tick / pattern.rate
        turn = array.angle_to_legs if array_angle is None else array_angle - angle
        error = pointing.error(raster, number, len(angles))
        gain = gain_of_scan[number] * gain_of_detector
        true_array = focal_scale * places, turn + focal_angle
        beams = [
            (share * gain, raster.boresight(*true_array, error - delay * raster.velocity))
            for delay, share in pointing.response()
        ]
        signal = _signal(ScanFaults(faults, number, raster, columns, len(places)), beams, scan_sky, sigma)

        meta: dict[str, Any] = {}
        if error.any() or focal_scale != 1 or focal_angle:
            true = raster.boresight(*true_array, error)
            meta["true_pointing"] = {"time": time, "ra": true.ra, "dec": true.dec, "angle": true.angle}
            meta["true_pointing"] |= {"scale": focal_scale} if focal_scale != 1 else {}
        if gains or scan_gains:
            meta["true_gains"] = gain
        if coupling:
            meta["true_couplings"] = faults.couplings(len(places))
        scans.append(
            Scan(
                signal,
                boresight=raster.boresight(places, turn),
                time=time,
                leg=raster.leg,
                reasons=_off_scan(raster.leg, len(places)) if between_legs == "flagged" else None,
                detectors=columns,
                meta=meta,
            )
        )
    facts = {"simulated": True, "true_sky": truth, "sources": positions, "readouts": readouts}
    return Timelines(scans, unit=truth.unit, meta=array.meta() | facts)


def _taken[T](kind: type[T], parameters: Mapping[str, Any]) -> T:
    """A dataclass, filled with the parameters that have the names of its fields."""
    return kind(**{field.name: parameters[field.name] for field in fields(kind)})  # type: ignore[arg-type]


def _gains(scatter: float, count: int, random: np.random.Generator) -> np.ndarray:
    """Gains with a mean of 1 and just this rms."""
    if count == 1:
        return np.ones(1)
    draws = random.normal(size=count)
    return 1 + scatter * (draws - draws.mean()) / draws.std()


def _off_scan(leg: np.ndarray, detectors: int) -> Rows:
    flags = np.where(leg == 0, Flag.OFF_SCAN, 0).astype(np.uint16)
    return Rows((detectors, len(leg)), np.uint16, lambda rows: np.tile(flags, (rows.stop - rows.start, 1)))


def _signal(
    faults: ScanFaults,
    beams: list[tuple[np.ndarray, Boresight]],
    scan_sky: Callable[[Block], np.ndarray],
    sigma: float,
) -> Rows:
    """The samples, made when they are read. Each of the `beams` has a weight for each detector, and a pointing."""

    def read(rows: slice) -> np.ndarray:
        values = sigma * faults.of_block(rows)
        for weight, boresight in beams:
            block = Block(Scan(signal, boresight=boresight), faults.scan, rows)
            values += weight[rows, np.newaxis] * scan_sky(block)
        for timeline, detector in zip(values, range(rows.start, rows.stop), strict=True):
            if faults.is_dead(detector):
                timeline[:] = sigma * faults.offset(detector)
        return values

    signal = Rows((faults.detectors, len(faults.raster.tick)), np.float32, read)
    return signal
