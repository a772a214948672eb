"""Small tables for the tests of read_table."""

import warnings

import numpy as np
from astropy.coordinates import SkyCoord

from undrift import UndriftWarning
from undrift_steps import read_table


def read(paths, warns=None, **parameters):
    """The timelines. There must be a warning with the text `warns`, or else none at all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndriftWarning)
        data = read_table(paths=paths, **parameters)
    said = data.history[-1]["warnings"]
    assert any(warns in message for message in said) if warns else not said, said
    return data


def raster(legs=6, length=40, seed=0):
    """The columns of a raster of 10 arcmin at 10 Hz, with a pause after each leg, and its legs."""
    leg = np.repeat(np.arange(1, legs + 1), length)
    along = np.concatenate([np.linspace(-5, 5, length)[:: (-1) ** number] for number in range(legs)])
    signal = np.random.default_rng(seed).normal(size=len(leg))
    return {
        "time": np.arange(len(leg)) / 10 + 2 * leg,
        "ra": 80 + along / 60,
        "dec": 9 + leg / 60,
        "signal": signal,
    }, leg


def position(scan, detector=0):
    return SkyCoord(np.asarray(scan.ra)[detector], np.asarray(scan.dec)[detector], unit="deg")
