"""A table's positions in ICRS, from whichever frame it gives them in."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import UndriftError, note
from undrift.sdk import parse_unit
from undrift_steps.tables.angles import degrees, is_hours, unit_of_angle
from undrift_steps.tables.clock import LONGEST_DAYS, Clock
from undrift_steps.tables.contents import Column, Table, Values, as_text, is_text
from undrift_steps.tables.offline import offline
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import FRAME_KEYS, Roles, kind_of

_SYSTEMS = {"icrs": "icrs", "fk5": "fk5", "fk4": "fk4", "fk4-no-e": "fk4noeterms", "gappt": "apparent"}
_SYSTEMS |= {"j2000": "icrs", "b1950": "fk4", "app": "apparent", "apparent": "apparent"}
_KINDS = {
    "equatorial": r"ra(-.*)?|equatorial|radec|icrs|fk[45].*|[jb]\d{4}|gappt|c",
    "galactic": r"glon.*|gal(actic)?|g",
    "ecliptic": r"elon.*|ecl(iptic)?|e",
    "altaz": r"az.*|altaz|horizon(tal)?",
}
_FK5_SINCE = 1984  # FITS takes an earlier equinox to be of FK4
_ASTROMETRY_STEP = 300  # s; interpolating the Earth's motion over this errs by less than a microarcsecond


@dataclass(frozen=True)
class Frame:
    name: str
    equinox: str | None = None


def positions(
    table: Table, roles: Roles, values: Values, clock: Clock | None, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec in degrees, each (1 or detectors, rows)."""
    frames = _frames_of_rows(table, roles, values, request)
    equatorial = all(frame.name not in ("galactic", "ecliptic", "altaz") for frame in frames)
    lon_unit, lat_unit = given_units(request)
    lon = _stacked(table, roles.lon, values, lon_unit, equatorial)
    lat = _stacked(table, roles.lat, values, lat_unit, False)
    if np.median(abs(np.nan_to_num(lat))) > 90:
        raise UndriftError(
            f"{table.path}: the latitudes pass 90 degrees. Check the columns ra and dec, and angle_unit."
        )
    if len(lon) != len(lat) and 1 not in (len(lon), len(lat)):
        raise UndriftError(f"{table.path}: 'ra' gives {len(lon)} columns, and 'dec' {len(lat)}.")
    lon, lat = (np.array(angle) for angle in np.broadcast_arrays(lon, lat))
    for frame, rows in frames.items():
        if frame.name != "icrs":
            note(f"Converted positions from {' '.join(filter(None, [frame.name, frame.equinox]))} to ICRS.")
            lon[:, rows], lat[:, rows] = _to_icrs(table, frame, lon[:, rows], lat[:, rows], clock, rows, request)
    return lon, lat


def elevations(
    table: Table,
    roles: Roles,
    values: Values,
    track: tuple[np.ndarray, np.ndarray],
    clock: Clock | None,
    request: Request,
) -> np.ndarray | None:
    """In degrees: from the table's column, or else from the `track` of RA and Dec, if the user gives the site."""
    from astropy import coordinates, units
    from astropy.coordinates.erfa_astrom import ErfaAstromInterpolator, erfa_astrom
    from astropy.time import Time

    if (column := roles.elevation) and not is_text(values[column]):
        unit = unit_of_angle(table, column, given_units(request)[1] if column in roles.lat or not column.unit else None)
        if parse_unit(unit or "deg").is_equivalent("deg"):
            return _stacked(table, [column], values, unit, False)[0]
    if not (request.site and clock and clock.is_absolute):
        return None
    mjd, found = clock.mjd(), np.full(len(track[0]), np.nan)
    usable = np.isfinite(track[0]) & (abs(track[1]) <= 90) & (abs(mjd - np.nanmedian(mjd)) < LONGEST_DAYS)
    if usable.any():
        with offline(), erfa_astrom.set(ErfaAstromInterpolator(_ASTROMETRY_STEP * units.s)):
            times = Time(mjd[usable], format="mjd", scale=clock.scale)
            local = coordinates.AltAz(obstime=times, location=_site(table, request))
            found[usable] = (
                coordinates.SkyCoord(track[0][usable], track[1][usable], unit="deg").transform_to(local).alt.deg
            )
    return found


def given_units(request: Request) -> tuple[str | None, str | None]:
    """The units that the user gives to the longitude and the latitude. No latitude is in hours."""
    if not request.angle_unit:
        return None, None
    first, last = request.angle_unit[0], request.angle_unit[-1]
    return first, None if is_hours(last) else last


def _stacked(table: Table, columns: list[Column], values: Values, unit: str | None, equatorial: bool) -> np.ndarray:
    angles = [degrees(table, c, values[c], unit_of_angle(table, c, unit), equatorial) for c in columns]
    return np.concatenate([angle.reshape(len(angle), -1).T for angle in angles])


def _frames_of_rows(table: Table, roles: Roles, values: Values, request: Request) -> dict[Frame, np.ndarray]:
    """The rows that are in each frame. A column such as RADESYS stands for the keyword of its name."""
    frames: dict[Frame, np.ndarray] = {}
    count = len(values[roles.lon[0]])
    columns = [column for column in roles.facts if FRAME_KEYS.fullmatch(column.name)]
    cells = np.array([as_text(values[column]) for column in columns]).reshape(len(columns), count)
    variants = np.unique(cells, axis=1).T if columns else np.zeros((1, 0), str)
    for variant in variants:
        stated = {column.name: cell for column, cell in zip(columns, variant, strict=True) if cell not in ("", "nan")}
        frame = _frame(table, roles, {**table.header, **stated}, request)
        frames[frame] = frames.get(frame, False) | (cells == variant[:, None]).all(axis=0)
    return frames


def _frame(table: Table, roles: Roles, header: dict[str, Any], request: Request) -> Frame:
    if known := roles.lon[0].frame:
        if request.frame not in (None, known) or request.equinox:
            message = f"'{roles.lon[0].heading}' of {table.path} is {known}, from a SkyCoord, which knows its frame."
            request.warn_once("frame", f"{message} read_table's frame and equinox were not used.")
        return Frame(known)
    kind = _kind(table, roles.lon[0], roles.lat[0], header, request)
    in_heading = _system_in_heading(roles.lon[0].heading.lower())
    system, equinox = in_heading if any(in_heading) else _system_in_header(header)
    if kind != "equatorial":
        return Frame(kind, _equinox(table, request.equinox or equinox, "J") if kind == "ecliptic" else None)
    stated = _word(header, "radesys")
    if stated and _kind_named(stated) is None and not request.frame and not any(in_heading):
        raise UndriftError(f"{table.path} is in the unknown frame '{stated}'. Give read_table frame.")
    if request.frame:
        said = _equatorial(table, system, equinox)
        if request.frame != said.name and said not in (Frame("icrs"), Frame("fk5", "J2000")):
            request.warn_once("frame", f"{table.path} says {said.name}, and is read as {request.frame}, as asked.")
            equinox = None
        system = request.frame
    elif request.equinox and system == "icrs":
        system = None
    return _equatorial(table, system, request.equinox or equinox)


def _system_in_heading(heading: str) -> tuple[str | None, str | None]:
    """The equatorial system and the equinox that a heading such as `ra (fk4, b1950)` names."""
    word = re.search(r"icrs|fk[45]|(?<![a-z])app(arent)?\b", heading)
    year = re.search(r"[jb] ?\d{4}(\.\d+)?|(?<!\d)(1950|2000)(?!\d)", heading)
    return _SYSTEMS[word[0]] if word else None, year[0] if year else None


def _system_in_header(header: dict[str, Any]) -> tuple[str | None, str | None]:
    stated = next(filter(None, (_word(header, key) for key in ("radesys", "radecsys", "frame", "coordsys"))), "")
    epoch = _word(header, "epoch")  # the old keyword for the equinox, which some use for the date instead
    is_equinox = re.fullmatch(r"[jb]?(1950|2000)(\.0*)?", epoch)
    return _SYSTEMS.get(stated), _word(header, "equinox") or (epoch if is_equinox else None)


def _equatorial(table: Table, system: str | None, equinox: Any) -> Frame:
    """The frame that FITS means by these two. Bare J2000 counts as ICRS, which it is to 0.03 arcsec."""
    if system in ("icrs", "apparent"):
        return Frame(system)
    stated = _equinox(table, equinox, "")
    if system is None:
        if stated in (None, "J2000", "2000"):
            return Frame("icrs")
        system = "fk4" if stated[0] == "B" or (stated[0] != "J" and float(stated) < _FK5_SINCE) else "fk5"
    letter, usual = ("J", 2000) if system == "fk5" else ("B", 1950)
    return Frame(system, _equinox(table, equinox or usual, letter))


def _equinox(table: Table, value: Any, letter: str) -> Any:
    """An equinox as astropy spells it, with `letter` in front if it has none; None for none."""
    if not value:
        return None
    if not (match := re.fullmatch(r"([JB]?) ?(\d{4}(\.\d*)?)", str(value).upper())):
        raise UndriftError(f"{table.path}: '{value}' is no equinox. Give read_table an equinox such as J2000.")
    return f"{match[1] or letter}{float(match[2]):.10g}"


def _kind(table: Table, lon: Column, lat: Column, header: dict[str, Any], request: Request) -> str:
    """Whether the angles are equatorial, galactic, ecliptic or altaz."""
    named, other = (kind if (kind := kind_of(column)) in _KINDS else None for column in (lon, lat))
    if named and other and named != other:
        raise UndriftError(f"{table.path}: '{lon.heading}' and '{lat.heading}' are angles of different frames.")
    declared = _word(header, lon.name.replace("crval", "ctype")) if kind_of(lon) == "declared" else ""
    own = _word(header, f"tctyp{lon.index + 1}") or declared
    if own and not _kind_named(own) and not request.frame:
        raise UndriftError(f"{table.path}: positions of the type '{own.upper()}' cannot be placed on the sky.")
    general = next(
        (kind for key in ("frame", "coordsys", "radesys") if (kind := _kind_named(_word(header, key)))), None
    )
    said = _kind_named(own) or named or other

    if request.frame:
        asked = request.frame if request.frame in _KINDS else "equatorial"
        if said == "altaz" != asked:
            raise UndriftError(f"{table.path}: '{lon.heading}' is an azimuth, and cannot be read as {request.frame}.")
        if said not in (None, "equatorial", asked):
            request.warn_once("frame", f"{table.path} says {said}, and is read as the frame {request.frame}, as asked.")
        return asked
    if said and general not in (None, "equatorial", said):
        request.warn_once(
            "frame",
            f"The header of {table.path} says {general}, but '{lon.heading}' was taken as {said}, by its name. "
            "Give read_table frame.",
        )
    if not (said or general) and kind_of(lon) is not None:
        request.warn_once(
            "frame", f"{table.path} does not say the frame of '{lon.heading}'; ICRS was taken. Give read_table frame."
        )
    return said or general or "equatorial"


def _kind_named(word: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), None)


def _word(header: dict[str, Any], key: str) -> str:
    return str(header.get(key) or "").strip().lower()


def _to_icrs(
    table: Table,
    frame: Frame,
    lon: np.ndarray,
    lat: np.ndarray,
    clock: Clock | None,
    rows: np.ndarray,
    request: Request,
) -> tuple[np.ndarray, np.ndarray]:
    from astropy import coordinates, units
    from astropy.coordinates.erfa_astrom import ErfaAstromInterpolator, erfa_astrom
    from astropy.time import Time

    usable = np.isfinite(lon) & (abs(lat) <= 90)
    attributes: dict[str, Any] = {"equinox": frame.equinox} if frame.equinox else {}
    if frame.name in ("altaz", "apparent"):
        if clock and not clock.is_absolute and (clock := clock.as_unix()):
            request.warn_once("unix", f"The times of {table.path} were taken as Unix times. Give read_table time_unit.")
        if clock is None:
            raise UndriftError(
                f"{table.path}: {'Az/El' if frame.name == 'altaz' else 'apparent'} positions need the date and time. "
                "Give read_table a time column of dates, or its time_unit: MJD, JD or unix."
            )
        mjd = np.broadcast_to(clock.mjd()[rows], lon.shape)
        usable &= abs(mjd - np.nanmedian(mjd)) < LONGEST_DAYS  # a stamp of zero places nothing
        attributes["obstime"] = Time(mjd[usable], format="mjd", scale=clock.scale)
    ra, dec = np.full(lon.shape, np.nan), np.full(lon.shape, np.nan)
    if not usable.any():
        return ra, dec
    if frame.name == "altaz":
        attributes["location"] = _site(table, request)
        _warn_of_altaz(attributes["obstime"], request)
    name = {"ecliptic": "barycentricmeanecliptic", "apparent": "tete"}.get(frame.name, frame.name)
    with offline(), erfa_astrom.set(ErfaAstromInterpolator(_ASTROMETRY_STEP * units.s)):
        icrs = coordinates.SkyCoord(lon[usable], lat[usable], unit="deg", frame=name, **attributes).icrs
    ra[usable], dec[usable] = icrs.ra.deg, icrs.dec.deg
    return ra, dec


def _site(table: Table, request: Request) -> Any:
    from astropy import coordinates

    def stated(*keys: str) -> list[float] | None:
        try:
            return [float(table.header[key]) for key in keys]
        except KeyError, TypeError, ValueError:
            return None

    geodetic = request.site or stated("obsgeo-l", "obsgeo-b", "obsgeo-h") or stated("sitelong", "sitelat", "siteelev")
    if not request.site and (geocentric := stated("obsgeo-x", "obsgeo-y", "obsgeo-z")):
        return coordinates.EarthLocation.from_geocentric(*geocentric, unit="m")
    if not geodetic and (discos := stated("sitelongitude", "sitelatitude", "siteheight")):
        geodetic = [np.degrees(discos[0]), np.degrees(discos[1]), discos[2]]
    if not geodetic:
        raise UndriftError(
            f"{table.path} has Az/El and does not say where the telescope is. "
            "Give read_table site: [east longitude, latitude, height], in degrees and metres."
        )
    return coordinates.EarthLocation.from_geodetic(*geodetic)


def _warn_of_altaz(times: Any, request: Request) -> None:
    from astropy.utils import iers

    request.warn_once(
        "altaz",
        "Az/El were taken as the true direction, free of refraction and of the pointing model. "
        "Check the position of a known source in the map.",
    )
    with offline():
        known_until = iers.earth_orientation_table.get()["MJD"][-1].value
    if times.mjd.max() > known_until:
        request.warn_once(
            "rotation",
            "The Earth's rotation is not tabulated for these dates, so Az/El may be misplaced by 15 arcsec. "
            "Upgrade the package astropy-iers-data.",
        )
