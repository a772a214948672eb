"""Which column holds what: as the user says, or else by the names that tables usually have."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from undrift import UndriftError
from undrift_steps.tables.contents import Column, Table, columns_named
from undrift_steps.tables.request import Choice, Request

_ANGLE_ENDING = r"(icrs|fk[45]|[jb]?(19|20)\d\d0?|app|apparent|deg|degrees?|rad|radians?|h|hrs?|hours?|[hd]ms)*"
ANGLE_NAMES = {
    "equatorial": ("ra|rightascension", "dec?|decl|declination"),
    "galactic": ("glon|gl|gall|gallon|galacticlongitude|l|lii", "glat|gb|galb|gallat|galacticlatitude|b|bii"),
    "ecliptic": ("elon|ecllon|eclipticlongitude", "elat|ecllat|eclipticlatitude"),
    "declared": ("crval2", "crval3"),
    "altaz": ("az|azi|azim|azimuth", "el|elev|elevation|elevatio|alt|altitude"),
    "open": ("lon|long|longitude", "lat|latitude"),
}
"""The names of a longitude and a latitude in each kind of frame, in the order in which they are preferred."""
_SIGNAL = r"signal|data|power|totalpower|flux|counts?|intensity|amplitude|value|voltage|t[ab]|tant|tmb|tastar|spectrum"
_SIGNAL_ENDING = r"(?:k|mk|jy|mjy|v|mv|adu|counts)?"
_TIMES = (
    r"time(s|sec|seconds|ms|utc|ut|mjd|jd|unix)?",
    *("d?mjd(utc|obs)?", "jd", "utc?(time)?", "unix(time)?", "timetag", "dateobs", "datetime", "timestamp"),
    *("obstime", "seconds", "t(s|sec)?", "date"),
)
_DATES = ("date", "dateobs", "utc?date", "obsdate")
FEEDS = ("feed", "fdnum", "beam")
POLARIZATIONS = ("pol", "plnum", "polarization", "polarisation")
_DETECTORS = ("detector", "det", "bolometer", "channel", "port", *FEEDS, *POLARIZATIONS)
FRAME_KEYS = re.compile(r"ctype\d|radesys|radecsys|equinox")
_SWITCHED_OFF = ("", "false", "none", "off", "no")


@dataclass
class Roles:
    """The columns of one table, by what they hold."""

    signal: list[Column]
    lon: list[Column]
    lat: list[Column]
    time: Column | None
    date: Column | None
    leg: Column | None
    scan: Column | None
    flag: Column | None
    good: Column | None
    weight: Column | None
    detector: list[Column]
    waveforms: list[Column]
    facts: list[Column] = field(default_factory=list)
    """Columns that say something about each row, such as its frame."""
    elevation: Column | None = None
    diode: Column | None = None

    @property
    def labels(self) -> list[Column]:
        """Those that may hold text."""
        single = [self.time, self.date, self.leg, self.scan, self.flag, self.good, self.elevation, self.diode]
        return [*self.lon, *self.lat, *filter(None, single), *self.detector, *self.facts]

    @property
    def wanted(self) -> list[Column]:
        return list(dict.fromkeys([*self.signal, *self.labels, *filter(None, [self.weight]), *self.waveforms]))


def find_roles(table: Table, request: Request, signal: list[Column], with_position: bool = True) -> Roles:
    """The roles of a table whose signal is known."""
    lon, lat = need_position(table, request, signal) if with_position else ([], [])
    time = choose(table, request.time, _TIMES)
    if time in signal and request.time is None:
        time = None
    date = choose(table, request.date, _DATES) if time else None
    if request.detector:
        detector = [table.need(name) for name in request.detector if name.lower() not in _SWITCHED_OFF]
    else:
        usual = [column for column in table.columns if column.name in _DETECTORS and column not in signal]
        detector = usual if time and request.detector is None else []
    facts = row_columns(table, request) + [column for column in table.columns if FRAME_KEYS.fullmatch(column.name)]
    elevation = next(iter(_matching(table.columns, f"(el|elev|elevation|elevatio){_ANGLE_ENDING}")), None)
    return Roles(
        signal,
        lon,
        lat,
        time=time,
        date=None if date == time else date,
        leg=choose(table, request.leg, ["leg"]),
        scan=choose(table, request.scan, ["scan"]),
        flag=choose(table, request.flag, [] if request.good else ["flag", "flags", "flagged"]),
        good=choose(table, request.good, []),
        weight=choose(table, request.weight, []),
        detector=detector,
        waveforms=[table.need(name) for name in request.waveforms or []],
        facts=facts,
        elevation=None if elevation in signal else elevation,
        diode=choose(table, request.diode, []),
    )


def row_columns(table: Table, request: Request) -> list[Column]:
    """The columns by which the user chooses rows. A keyword may stand for one."""
    return [table.need(name) for name in request.rows or {} if table.find(name) or name.lower() not in table.header]


def choose(table: Table, choice: Choice, usual: Sequence[str]) -> Column | None:
    """The column that was asked for, or else the first that has a usual name."""
    if choice is None:
        found = next((columns for pattern in usual if (columns := _matching(table.columns, pattern))), None)
        return table.find(found[0].heading) if found else None
    if choice is False or (choice.lower() in _SWITCHED_OFF and not (choice and table.find(choice))):
        return None
    return table.need(choice)


def time_column(table: Table, name: str | None) -> Column | None:
    return choose(table, name, _TIMES)


def signal_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    """The columns that may be the signal. `need_signal` says why, if they will not do."""
    if request.signal:
        return [column for name in request.signal for column in _named(columns, name)]
    patterns = ("signal", "ch0", r"signal\d+", rf"({_SIGNAL}){_SIGNAL_ENDING}")
    return next((found for pattern in patterns if (found := _matching(columns, pattern))), [])


def need_signal(table: Table, request: Request) -> list[Column]:
    if request.signal:
        return _need_all(table, request.signal)
    found = signal_columns(table.columns, request) or [table.need("signal")]
    if len(found) > 1 and not re.fullmatch(r"signal\d+", "".join(found[0].words)):
        table.find(found[0].name)  # one name twice has an error of its own
        headings = " or ".join(f"'{column.heading}'" for column in found)
        raise UndriftError(f"{table.where()}: the signal may be {headings}. Say which, with read_table's signal.")
    return found


def position_columns(
    columns: Sequence[Column], request: Request, signal: Sequence[Column] = ()
) -> tuple[list[Column], list[Column]]:
    """The longitudes and the latitudes. Either may be empty."""
    lon, lat = (
        [column for name in names or [] for column in _named(columns, name)] for names in (request.ra, request.dec)
    )
    kinds = sorted(ANGLE_NAMES, key=lambda kind: kind != request.frame)
    if lon or lat:
        kinds = [kind_of((lon or lat)[0]) or "equatorial"]
    for kind in kinds:
        usual = [_usual_angles(columns, names, signal) for names in ANGLE_NAMES[kind]]
        found = (lon if request.ra else usual[0], lat if request.dec else usual[1])
        if all(found):
            return found
    return lon, lat


def need_position(table: Table, request: Request, signal: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    for names in (request.ra, request.dec):
        _need_all(table, names or [])
    lon, lat = position_columns(table.columns, request, signal)
    lon, lat = lon or [table.need("ra")], lat or [table.need("dec")]
    for column in (*lon, *lat):
        table.find(column.heading)  # refuses a heading that is there twice
    return lon, lat


def kind_of(column: Column) -> str | None:
    """The kind of frame that an angle's name tells: `glon`, `RA (J2000)` and `MNT_AZ` all tell one."""
    if re.fullmatch(r"crval\d", column.name):
        return "declared"
    for words in (["".join(column.words)], [word.rstrip("0123456789") for word in column.words if len(word) > 1]):
        for kind, names in ANGLE_NAMES.items():
            if any(re.fullmatch(f"({'|'.join(names)}){_ANGLE_ENDING}", word) for word in words):
                return kind
    return None


def rank_header(columns: Sequence[Column], request: Request) -> tuple[bool, int]:
    """Whether these columns have a signal and a position, and how many of signal, angles and time they have."""
    signal = signal_columns(columns, request)
    lon, lat = position_columns(columns, request, signal)
    names = [name for name in (request.time, request.pointing_time) if name]
    timed = _matching(columns, "|".join(_TIMES)) or any(columns_named(columns, name) for name in names)
    return bool(signal and lon and lat), sum(map(bool, (signal, lon, lat, timed)))


def _matching(columns: Sequence[Column], pattern: str) -> list[Column]:
    matches = re.compile(pattern).fullmatch
    return [column for column in columns if matches("".join(column.words))]


def _named(columns: Sequence[Column], name: str) -> list[Column]:
    return columns_named(columns, name) or [column for column in columns if fnmatchcase(column.name, name.lower())]


def _need_all(table: Table, names: Sequence[str]) -> list[Column]:
    """The columns of these names, which may have wildcards."""
    return [
        column
        for name in names
        for column in ((_named(table.columns, name) if "*" in name or "?" in name else []) or [table.need(name)])
    ]


def _usual_angles(columns: Sequence[Column], names: str, signal: Sequence[Column]) -> list[Column]:
    """One angle for each signal if they are numbered alike, as ra1 is with signal1; or else one for all."""
    numbers = [re.sub(r".*?(\d*)$", r"\1", column.name, count=1) for column in signal]
    own = [_matching(columns, f"({names}){number}") for number in numbers if number]
    if own and len(own) == len(signal) and all(own):
        return [found[0] for found in own]
    shared = _matching(columns, f"({names})") or _matching(columns, f"({names}){_ANGLE_ENDING}")
    from_skycoord = [column for column in columns if re.fullmatch(rf".+\.({names})", column.name)]
    return (shared or from_skycoord)[:1]
