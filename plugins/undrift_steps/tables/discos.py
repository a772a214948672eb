"""The FITS files of DISCOS, which controls the dishes of Sardinia, Medicina and Noto: a file for each leg."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from undrift import UndriftError, note
from undrift.sdk import counted, parse_unit, suggest
from undrift_steps.tables.contents import Column, Table, Values, as_text
from undrift_steps.tables.frames import positions
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import find_roles
from undrift_steps.tables.samples import Samples, band_mean, one_unit, samples_of, stacked

_DATA, _KELVIN = "DATA TABLE", "ANTENNA TEMP TABLE"
_DIAMETERS = {"srt": 64.0, "medicina": 32.0, "noto": 32.0}  # m
_BEAM_FACTOR = 1.2  # FWHM in wavelengths per diameter, of a dish with the usual taper
_SPEED_OF_LIGHT = 299_792_458.0
_NO_DEROTATOR = 100.0  # rad; DISCOS writes -9999.99 when it cannot read the angle


@dataclass(frozen=True)
class _Channel:
    """One polarisation of one feed. It is the `block`-th run of `bins` values in its column."""

    name: str
    column: Column
    block: int
    bins: int
    feed: int
    polarization: str
    frequency: float

    def answers_to(self, word: str) -> bool:
        feed = f"feed{self.feed}"
        names = (self.name, self.column.name, self.polarization, feed, f"{feed}_{self.polarization}", "all")
        return any(fnmatchcase(name.lower(), word.lower()) for name in names)


def is_discos(tables: Sequence[Table], request: Request) -> bool:
    """Whether these are the tables of a DISCOS file, and its channels are what is asked for."""
    named = {table.name.upper(): table for table in tables}
    if "RF INPUTS" not in named:
        return False
    if _DATA not in named:
        raise UndriftError(f"{tables[0].path} has no '{_DATA}'. It may be cut short: download or copy it again.")
    other_column = request.signal and named[_DATA].find(request.signal[0]) and not _is_channel(request.signal[0])
    return not other_column and _source(named, request) is not None


def discos_samples(tables: Sequence[Table], request: Request) -> Iterator[Samples]:
    """The chosen channels, each at the position of its feed, with the calibration diode's samples flagged."""
    named = {table.name.upper(): table for table in tables}
    data, source = named[_DATA], _source(named, request)
    assert source is not None
    channels = _choose(source, _channels(named, source), request)
    columns = list(dict.fromkeys(channel.column for channel in channels))
    roles = find_roles(data, request, columns if source is data else [])
    angles = [column for column in data.columns if column.name in ("par_angle", "derot_angle", "az", "el", "flag_cal")]
    offsets = _feed_offsets(named, channels)
    kelvin = None if source is data else _kelvin(source, columns, channels, data, request)

    start = 0
    for values in data.pieces([*roles.wanted, *angles], roles.labels):
        signal = _signal(data, channels, values, request) if kelvin is None else kelvin[:, start:]
        signal = signal[:, : len(values[roles.lon[0]])]
        start += signal.shape[1]
        samples = samples_of(data, roles, values, signal, request)
        facts = {column.name: values[column].astype(float) for column in angles}
        ra, dec = positions(data, roles, values, samples.clock, request)
        if len(ra) == 1 and offsets.any():
            ra, dec = _place_feeds(data, ra, dec, offsets, facts, request)
        samples.arrays |= {"ra": ra, "dec": dec}
        if (diode := facts.get("flag_cal", np.zeros(1)) != 0).any():
            note("Flagged the samples with the calibration diode on.")
            samples.flag(diode)
        yield replace(
            samples,
            detectors={
                key: [getattr(channel, key) for channel in channels] for key in ("name", "feed", "polarization")
            },
            unit=parse_unit(request.unit) or one_unit(data.path, [column.unit for column in columns]),
            meta=_meta(data, channels),
            one_leg=True,
        )


def channel_names(tables: Sequence[Table]) -> list[str]:
    """Each channel with its feed and polarisation, for people to read."""
    named = {table.name.upper(): table for table in tables}
    return [
        f"{channel.name} (feed {channel.feed} {channel.polarization})" for channel in _channels(named, named[_DATA])
    ]


def _is_channel(name: str) -> bool:
    return name.lower() == "spectrum" or name.lower().removeprefix("ch").isdigit()


def _source(named: dict[str, Table], request: Request) -> Table | None:
    """The table with the signal: that of counts, or that in kelvin."""
    return next(
        (named[name] for name in (_DATA, _KELVIN) if name in named and named[name].answers_to(request.hdu)), None
    )


def _small_table(named: dict[str, Table], name: str) -> dict[str, np.ndarray]:
    table = named.get(name)
    return {column.name: cells for column, cells in table.whole(table.columns).items()} if table else {}


def _channels(named: dict[str, Table], source: Table) -> list[_Channel]:
    """The receiver's inputs for which the table has a column."""
    inputs, sections = _small_table(named, "RF INPUTS"), _small_table(named, "SECTION TABLE")
    count = len(inputs.get("feed", ()))
    section_of = inputs.get("section", np.arange(count)).tolist()
    bins_of = dict(zip(sections.get("id", []), sections.get("bins", []), strict=False))
    polarizations = as_text(inputs.get("polarization", inputs.get("ifchain", np.zeros(count, int)))).tolist()
    frequencies = 1e6 * (inputs.get("frequency", np.zeros(count)) + inputs.get("bandwidth", 0) / 2)
    spectrum = source.find("spectrum")  # all the inputs, end to end
    channels = []
    for number, section in enumerate(section_of):
        if column := spectrum or source.find(f"ch{section}"):
            shared = section_of.count(section) > 1  # a Stokes section: both polarisations, then their products
            channels.append(
                _Channel(
                    name=f"Ch{section}_{polarizations[number]}" if shared else f"Ch{section}",
                    column=column,
                    block=number if spectrum else section_of[:number].count(section),
                    bins=1 if source.name.upper() == _KELVIN else int(bins_of.get(section, 1)),
                    feed=int(inputs["feed"][number]),
                    polarization=polarizations[number],
                    frequency=float(frequencies[number]),
                )
            )
    if not channels:
        raise UndriftError(f"{source.path}: '{source.name}' has no column for any channel of 'RF INPUTS'.")
    return channels


def _choose(source: Table, channels: list[_Channel], request: Request) -> list[_Channel]:
    if not request.signal:
        if len(channels) > 1:
            feeds = counted(len({channel.feed for channel in channels}), "feed")
            note(
                f"Took {channels[0].name}, the first of {len(channels)} channels of {feeds}. For others, set "
                f"read_table.signal to {channels[1].name}, {channels[0].polarization} or all."
            )
        return channels[:1]
    chosen: list[_Channel] = []
    for word in request.signal:
        found = [channel for channel in channels if channel.answers_to(word)]
        if not found:
            names = [channel.name for channel in channels]
            raise UndriftError(f"{source.path} has no channel '{word}'. {suggest(word, names)}")
        chosen += [channel for channel in found if channel not in chosen]
    return chosen


def _signal(table: Table, channels: list[_Channel], values: Values, request: Request) -> np.ndarray:
    timelines = []
    for channel in channels:
        cells = stacked(table, [channel.column], values).T
        block = cells[:, channel.block * channel.bins : (channel.block + 1) * channel.bins]
        if block.shape[1] != channel.bins or cells.shape[1] % channel.bins:
            raise UndriftError(
                f"{table.path}: the {cells.shape[1]} values in a row of '{channel.column.heading}' "
                f"do not fit the {channel.bins} bins of its section."
            )
        timelines.append(block[:, 0] if channel.bins == 1 else band_mean(table, block, request))
    return np.array(timelines)


def _kelvin(table: Table, columns: list[Column], channels: list[_Channel], data: Table, request: Request) -> np.ndarray:
    """The antenna temperatures, with a column for each row of the data."""
    signal = _signal(table, channels, table.whole(columns), request)
    if not np.nan_to_num(signal).any():
        raise UndriftError(f"{table.path}: '{_KELVIN}' holds only zeros. Read the counts of '{_DATA}' instead.")
    lacking = data.header["naxis2"] - signal.shape[1]
    if lacking:
        request.warn_once(
            "kelvin rows",
            f"{table.path} has {signal.shape[1]} rows in '{_KELVIN}' and {data.header['naxis2']} in '{_DATA}'. "
            "They were matched from the first, and samples without a temperature are flagged.",
        )
    return np.pad(signal, ((0, 0), (0, max(lacking, 0))), constant_values=np.nan)


def _feed_offsets(named: dict[str, Table], channels: list[_Channel]) -> np.ndarray:
    """Each channel's offset in radians with the derotator at zero: along azimuth, plus i times along elevation."""
    feeds = _small_table(named, "FEED TABLE")
    offsets = dict(zip(feeds["id"], feeds["xoffset"] + 1j * feeds["yoffset"], strict=True)) if feeds else {}
    offsets.setdefault(0, 0j)
    if lacking := [channel.feed for channel in channels if channel.feed not in offsets]:
        raise UndriftError(f"{named[_DATA].path} does not say where feed {lacking[0]} is: 'FEED TABLE' lacks it.")
    return np.array([offsets[channel.feed] for channel in channels])


def _place_feeds(
    table: Table, ra: np.ndarray, dec: np.ndarray, offsets: np.ndarray, facts: dict[str, np.ndarray], request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """The derotator turns the feeds from elevation towards azimuth, against the parallactic angle's turn of the sky."""
    from astropy.coordinates import offset_by

    derotator, parallactic = facts.get("derot_angle"), facts.get("par_angle")
    if derotator is None or not (abs(derotator) < _NO_DEROTATOR).any():
        request.warn_once("derotator", f"{table.path} has no derotator angle. The feeds were placed as if it were 0.")
        derotator = np.zeros(1)
    if parallactic is None and {"az", "el"} <= facts.keys() and "sitelatitude" in table.header:
        az, el, latitude = facts["az"], facts["el"], table.header["sitelatitude"]
        parallactic = np.arctan2(-np.sin(az), np.tan(latitude) * np.cos(el) - np.sin(el) * np.cos(az))
    if parallactic is None:
        request.warn_once(
            "parallactic", f"{table.path} has no parallactic angle. The feeds were placed as if it were 0."
        )
        parallactic = np.zeros(1)
    derotator = np.where(abs(derotator) < _NO_DEROTATOR, derotator, np.nan)
    azimuth_direction = parallactic - np.pi / 2  # as a position angle, east of north
    position_angle = azimuth_direction + np.angle(offsets)[:, None] - derotator
    lon, lat = offset_by(np.radians(ra), np.radians(dec), position_angle, abs(offsets)[:, None])
    central = (offsets == 0)[:, None]
    return np.where(central, ra, lon.deg), np.where(central, dec, lat.deg)


def _meta(table: Table, channels: list[_Channel]) -> dict[str, Any]:
    keywords = {"object": "source", "telescope": "antenna", "instrument": "receiver code"}
    meta = {name: table.header[key] for name, key in keywords.items() if table.header.get(key)}
    frequencies = [channel.frequency for channel in channels]
    if min(frequencies) > 0:
        meta["frequency"], meta["frequencies"] = float(np.mean(frequencies)), frequencies
        if diameter := _DIAMETERS.get(str(meta.get("telescope")).lower()):
            width = _BEAM_FACTOR * _SPEED_OF_LIGHT / meta["frequency"] / diameter
            meta["beam_fwhm"] = round(3600 * float(np.degrees(width)), 1)
    return meta
