"""Tables as people save them."""

import numpy as np
import pytest
from astropy.table import Table

from undrift import UndriftError
from undrift_steps import read_table
from undrift_steps.tables import text_table

CLEAN = "time,ra,dec,signal\n0.5,10.25,-5.5,1.5\n1.5,10.5,-5.25,-2.25\n2.5,10.75,-5.125,3000.125\n"
VALUES = [[0.5, 1.5, 2.5], [10.25, 10.5, 10.75], [-5.5, -5.25, -5.125], [1.5, -2.25, 3000.125]]
SEMICOLONS = CLEAN.replace(",", ";")


def values_of(data):
    scan = data.scans[0]
    return [scan.time, scan.ra[0], scan.dec[0], scan.signal[0]]


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Mesure de l'été\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", "   ").encode(),
        SEMICOLONS.encode(),
        SEMICOLONS.replace(".", ",").encode(),
        SEMICOLONS.replace(".", ",").replace("3000", "3.000").encode(),
        ("Scan of time, ra and more\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
        CLEAN.replace("time,ra,dec,signal", " Time (s), RA [deg] ,DEC,Signal").encode(),
        ("# " + CLEAN.replace("-", "\u2212")).encode(),
    ],
)
def test_csv_as_it_is_saved(raw, tmp_path):
    (tmp_path / "scan.csv").write_bytes(raw)
    np.testing.assert_array_equal(values_of(read_table(paths=tmp_path)), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("signal", "singal"), "scan.csv:1: there is no column 'signal'. Did you mean 'singal'"),
        (CLEAN.replace("1.5\n", "high\n"), "scan.csv:2: 'high' in the column 'signal' is not a number"),
        (CLEAN.replace(".", ","), "scan.csv:2: 8 values, under 4 column names"),
        ("ra;dec;signal\n10;5;1,234\n", "decimal comma or a thousands separator"),
        (CLEAN.replace("time", "RA"), "'ra' is there twice"),
        (CLEAN[:19], "no rows"),
        ("", "no header line"),
    ],
)
def test_unclear_tables_are_refused_with_the_cause(text, message, tmp_path):
    (tmp_path / "scan.csv").write_text(text)
    with pytest.raises(UndriftError, match=message):
        read_table(paths=tmp_path)


@pytest.mark.parametrize("label", ["7", "north"])
def test_rows_without_a_scan_are_refused(label, tmp_path):
    (tmp_path / "scan.csv").write_text(f"ra,dec,signal,scan\n10,5,1,\n11,5,2,{label}\n")
    with pytest.raises(UndriftError, match="'scan' is empty in 1 rows"):
        read_table(paths=tmp_path, scan="scan")


def test_a_table_past_the_size_limit_is_refused_at_once(tmp_path):
    with (tmp_path / "scan.csv").open("wb") as file:
        file.truncate(text_table.MAX_BYTES + 1)
    with pytest.raises(UndriftError, match="larger than a text table may be"):
        read_table(paths=tmp_path)


@pytest.mark.parametrize("name", ["scan.fits", "scan.fits.gz", "scan.ecsv"])
def test_units_come_from_the_file(name, tmp_path):
    time, ra, dec, signal = np.array(VALUES)
    columns = {"TIME": time / 60, "RA": np.radians(ra), "DEC": dec * 60, "SIGNAL": signal}
    Table(columns, units=["min", "rad", "arcmin", "Jy/beam"]).write(tmp_path / name)
    data = read_table(paths=tmp_path / name)
    np.testing.assert_allclose(values_of(data), VALUES)
    assert data.unit == "Jy/beam"
    assert read_table(paths=tmp_path / name, unit="K", angle_unit="arcsec").scans[0].dec[0, 0] == pytest.approx(
        -330 / 3600
    )


def test_a_file_is_a_leg_and_a_folder_a_scan(tmp_path):
    for folder, legs in (("north", 3), ("east", 2)):
        (tmp_path / folder).mkdir()
        for leg in range(legs):
            columns = {
                "time": np.arange(4.0) - 10 * leg,
                "ra": [10.0] * 4,
                "dec": [20.0] * 4,
                "a": [leg] * 4,
                "b": [7] * 4,
            }
            Table(columns).write(tmp_path / folder / f"leg{leg}.csv")
    data = read_table(paths=[tmp_path / "north", tmp_path / "east"], signal=["a", "b"])
    assert [scan.shape for scan in data.scans] == [(2, 12), (2, 8)]
    assert data.scans[0].leg.tolist() == [1] * 4 + [2] * 4 + [3] * 4
    assert data.scans[0].signal[0, ::4].tolist() == [2, 1, 0]  # in order of time


def test_columns_can_say_otherwise(tmp_path):
    columns = {
        "ra": [10.0] * 6,
        "dec": [20.0] * 6,
        "signal": range(6),
        "pass": list("aaaabb"),
        "row": [4, 4, 0, 9, 1, 1],
    }
    Table(columns | {"ok": [1, 0, 1, 1, 1, 1]}).write(tmp_path / "all.csv")
    data = read_table(paths=tmp_path, scan="pass", leg="row", good="ok")
    assert [scan.leg.tolist() for scan in data.scans] == [[1, 1, 0, 2], [1, 1]]
    assert data.count_flags()["bad"] == 1


def test_opening_a_table_runs_no_code(here):
    meta = "# meta: !!python/object/apply:os.mkdir [ran]\n"
    (here / "scan.ecsv").write_text(f"# %ECSV 1.0\n# ---\n{meta}# datatype:\n# - {{name: ra, datatype: int8}}\nra\n1\n")
    with pytest.raises(UndriftError, match="not valid ECSV"):
        read_table(paths="scan.ecsv")
    assert not (here / "ran").exists()
