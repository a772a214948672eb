"""The feeds of a receiver: choosing among their channels, and where they look."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from undrift import UndriftError
from undrift.sdk import suggest
from undrift_steps.tables.request import Request


def answers_to(channel: Any, word: str) -> bool:
    """Whether a word of read_table's signal means this channel, which has a name, a feed and a polarization."""
    feed = f"feed{channel.feed}"
    names = (channel.name, channel.polarization, feed, f"{feed}_{channel.polarization}", "all")
    return any(fnmatchcase(name.lower(), word.lower()) for name in (*names, *getattr(channel, "other_names", ())))


def choose_channels[Channel](path: Path, channels: Sequence[Channel], request: Request) -> list[Channel]:
    """The channels that read_table's signal names, in its order."""
    chosen: list[int] = []
    for word in request.signal or []:
        if not (found := [number for number, channel in enumerate(channels) if answers_to(channel, word)]):
            names = [vars(channel)["name"] for channel in channels]
            raise UndriftError(f"{path} has no channel '{word}'. {suggest(word, names)}")
        chosen += found
    return [channels[number] for number in dict.fromkeys(chosen)]


def parallactic_angle(azimuth: np.ndarray, elevation: np.ndarray, latitude: float) -> np.ndarray:
    """The position angle of the zenith. All are in radians."""
    return np.arctan2(-np.sin(azimuth), np.tan(latitude) * np.cos(elevation) - np.sin(elevation) * np.cos(azimuth))


def offset_positions(
    ra: np.ndarray, dec: np.ndarray, offsets: np.ndarray, zenith: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec in degrees of feeds around a track, each (feeds, samples).

    `offsets` are in radians: along azimuth, plus i times along elevation. `zenith` is the position angle of the latter.
    """
    from astropy.coordinates import offset_by

    offsets = offsets[:, np.newaxis]
    lon, lat = offset_by(np.radians(ra), np.radians(dec), zenith - np.pi / 2 + np.angle(offsets), abs(offsets))
    return np.where(offsets == 0, ra, lon.deg), np.where(offsets == 0, dec, lat.deg)
