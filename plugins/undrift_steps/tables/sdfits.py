"""What SDFITS adds to an ordinary table: spectra, a row for each feed and polarisation, and a noise diode."""

from dataclasses import replace

import numpy as np

from undrift import UndriftError
from undrift.sdk import parse_unit
from undrift_steps.tables.contents import Table, Values, as_text
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import Roles
from undrift_steps.tables.samples import Samples, one_unit, truths

_KELVIN = ("ta", "ta*", "tmb", "tb", "tr*")
_BANDS = ("ifnum", "if")


def is_sdfits(table: Table) -> bool:
    names = {column.name for column in table.columns}
    return table.name.upper() == "SINGLE DISH" or {"data", "crval2", "crval3"} <= names


def adapt_roles(table: Table, roles: Roles, request: Request) -> Roles:
    """In SDFITS a SCAN is one row of a map, and the position that counts is CRVAL2 and CRVAL3."""
    names = ("cal", "object", "crval1", "ctype1", f"tunit{roles.signal[0].index + 1}", *_BANDS)
    roles = replace(roles, facts=roles.facts + [column for column in table.columns if column.name in names])
    if request.scan is None:
        roles = replace(roles, scan=None, leg=roles.leg or (roles.scan if request.leg is None else None))
    if request.detector is None and roles.time:
        detector = [column for column in roles.detector if column.name != "feed" or not table.find("fdnum")]
        roles = replace(roles, detector=detector + [column for column in table.columns if column.name == "sig"])
    return roles


def adapt_samples(table: Table, roles: Roles, values: Values, samples: Samples, request: Request) -> Samples:
    """Add the unit, the target and the frequency, and flag the rows that have the noise diode on."""
    facts = {column.name: values[column] for column in roles.facts}
    for name in _BANDS:
        if name in facts:
            bands = np.unique(facts[name]).tolist()
            if len(bands) > 1:
                raise UndriftError(
                    f"{table.path} has the bands {name.upper()} = {', '.join(map(str, bands))}, and one map takes one. "
                    f"Choose with read_table's rows: {{{name}: {bands[0]}}}."
                )
            samples.meta["band"] = f"{name.upper()} {bands[0]}"
    if "object" in facts:
        samples.meta["object"] = str(as_text(facts["object"][:1])[0])
    axis = as_text(facts["ctype1"][:1])[0] if "ctype1" in facts else str(table.header.get("ctype1"))
    if "crval1" in facts and axis.upper().startswith("FREQ"):
        samples.meta["frequency"] = float(np.median(facts["crval1"]))

    stated = facts.get(f"tunit{roles.signal[0].index + 1}", np.array([roles.signal[0].unit]))
    units = ["K" if unit.lower() in _KELVIN else unit for unit in np.unique(as_text(stated)).tolist()]
    samples.unit = parse_unit(request.unit) or one_unit(table.path, units)
    if "cal" in facts:
        diode = np.nan_to_num(truths(table, table.need("cal"), values)[0]) != 0
        samples.labels["diode"] = diode
        samples.flag(diode)
    if "leg" in samples.labels and request.leg is None and not table.find("leg"):
        samples.labels["part"] = samples.labels.pop("leg")  # a SCAN may hold many legs
    return samples
