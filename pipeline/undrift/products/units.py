"""Units as files and people spell them."""

import re
import warnings
from typing import Any

_SPELLINGS = {
    **{name.lower(): name for name in ("Jy", "beam", "sr", "K", "pix", "deg", "rad", "arcsec", "arcmin")},
    **{"pixel": "pix", "pixels": "pix", "jansky": "Jy", "kelvin": "K", "steradian": "sr"},
    **{"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad", "arcsecs": "arcsec"},
    **{"sec": "s", "seconds": "s", "second": "s", "count": "ct", "counts": "ct", "days": "d"},
}


def parse_unit(unit: Any) -> Any:
    """An astropy unit, or None for none. `JY/BEAM` and `radians` are understood; unknown text is kept as it is.

    Parameters
    ----------
    unit : str, Unit or None

    Returns
    -------
    Unit or None
    """
    if unit is None or (isinstance(unit, str) and not unit.strip()):
        return None
    from astropy import units

    if not isinstance(unit, str):
        return units.Unit(unit)

    def respell(word: re.Match[str]) -> str:
        if word[0] == "MJY":  # capitals hide milli from mega; each is used with one kind of area only
            return "MJy" if "SR" in unit else "mJy"
        return _SPELLINGS.get(word[0].lower(), word[0])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", units.UnitsWarning)
        parsed = units.Unit(re.sub("[A-Za-z]+", respell, unit.strip()), parse_strict="silent")
        return units.Unit(unit.strip(), parse_strict="silent") if isinstance(parsed, units.UnrecognizedUnit) else parsed


def unit_text(unit: Any) -> str | None:
    """Text that `parse_unit` reads back, in the usual spelling: Jy/beam.

    Parameters
    ----------
    unit : Unit or None

    Returns
    -------
    str or None
    """
    return None if unit is None else re.sub(r"\bpix\b", "pixel", str(unit).replace(" / ", "/"))
