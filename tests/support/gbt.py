"""The real rasters of 3C 454.3, as the plain tables that an observer would export."""

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

CENTRE = SkyCoord(343.49062, 16.14821, unit="deg")
BEAM = 18 * u.arcsec
HALF_INTEGRATION = 0.05  # s; a time tag is taken to be the start of its integration


def rasters(folder):
    """The names of the five rasters, in order of time."""
    return sorted(path.name for path in (folder / "DCR").glob("*.fits"))


def signal_table(folder, raster):
    """time (s) and port0 to port3, each the mean of the two phases of the noise diode."""
    rows = fits.getdata(folder / "DCR" / raster, "DATA")
    ports = {f"port{port}": rows["DATA"][:, port].mean(axis=1) for port in range(4)}
    return Table({"time": rows["TIMETAG"] * 86400 + HALF_INTEGRATION} | ports)


def pointing_table(folder, raster, beam=1):
    """time (s), ra and dec of a beam, on the antenna's own clock."""
    rows = fits.getdata(folder / "Antenna" / raster, "ANTPOSGR")
    position = SkyCoord(rows["RAJ2000"], rows["DECJ2000"], unit="deg")
    if beam == 2:
        latitude = np.radians(fits.getval(folder / "Antenna" / raster, "SITELAT"))
        az, el = np.radians(rows["MNT_AZ"]), np.radians(rows["MNT_EL"])
        to_zenith = np.arctan2(-np.sin(az), np.tan(latitude) * np.cos(el) - np.sin(el) * np.cos(az))
        offset = fits.getdata(folder / "Antenna" / raster, "BEAM_OFFSETS")["BEAMXELOFFSET"][1]
        # A beam lies at the tracked position less its offset; azimuth grows at 90 degrees west of the zenith.
        position = position.directional_offset_by((to_zenith - np.pi / 2) * u.rad, -offset * u.deg)
    return Table({"time": rows["DMJD"] * 86400, "ra": position.ra.deg, "dec": position.dec.deg})


def export(folder, target, ports=(0,), which=range(5), suffix=".fits"):
    """Write a table with no leg column for each raster, each in a folder of its own, and return the folders.

    One port gives the columns time, ra, dec and signal. Several give signal0, ra0, dec0, signal1 and so on.
    """
    written = []
    for raster in (rasters(folder)[number] for number in which):
        signal = signal_table(folder, raster)
        table = Table({"time": signal["time"]})
        for port in ports:
            pointing, tag = pointing_table(folder, raster, beam=1 + port // 2), port if len(ports) > 1 else ""
            for angle in ("ra", "dec"):
                table[f"{angle}{tag}"] = np.interp(signal["time"], pointing["time"], pointing[angle])
            table[f"signal{tag}"] = signal[f"port{port}"]
        written.append(target / raster.removesuffix(".fits"))
        written[-1].mkdir(parents=True)
        table.write(written[-1] / f"raster{suffix}")
    return written


def columns(ports):
    """The arguments of read_table for what `export` wrote."""
    tags = ports if len(ports) > 1 else [""]
    return {role: [f"{role}{tag}" for tag in tags] for role in ("signal", "ra", "dec")}
