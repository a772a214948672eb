"""Copies and damaged files among the inputs."""

import bz2
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from undrift import UndriftError, UndriftWarning
from undrift_steps.toolkit import FitsFile, check_whole, distinct_files

CONTENT = np.random.default_rng(0).bytes(100_000)
PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def written(path, content):
    path.write_bytes(content)
    return path


@pytest.mark.filterwarnings("error")
def test_compressed_copies_count_once_and_a_late_difference_is_seen(tmp_path):
    plain = written(tmp_path / "a.csv", CONTENT)
    packed = [written(tmp_path / f"a.csv{suffix}", pack(CONTENT)) for suffix, pack in PACKERS.items()]
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w") as archive:
        archive.write(plain)
    other = written(tmp_path / "b.csv", CONTENT + b"1")
    assert distinct_files([plain, *packed, tmp_path / "a.csv.zip", other]) == [plain, other]


def test_a_copy_under_another_name_is_named(tmp_path):
    paths = [written(tmp_path / name, CONTENT) for name in ("a.csv", "b.csv")]
    with pytest.warns(UndriftWarning, match=r"b\.csv holds the same data as .*a\.csv"):
        assert distinct_files(paths) == paths[:1]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.h5", "a.csv.gz", "a.csv.bz2", "a.csv.xz"])
def test_a_file_cut_anywhere_is_not_passed_over(name, tmp_path):
    path = tmp_path / name
    if "fits" in name:
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.frombuffer(CONTENT, np.uint8))]).writeto(path)
    elif "h5" in name:
        with h5py.File(path, "w") as file:
            file["values"] = np.arange(10_000)
    else:
        written(path, PACKERS[path.suffix](CONTENT))
    check_whole(path)
    whole = path.read_bytes()
    for share in (0, 0.01, 0.5, 0.9):
        with pytest.raises(UndriftError, match=f"{name} is damaged"):
            check_whole(written(path, whole[: int(share * len(whole))]))


def test_a_header_without_its_extensions_is_warned_of(tmp_path):
    fits.PrimaryHDU().writeto(tmp_path / "a.fits")
    with pytest.warns(UndriftWarning, match="cut short"):
        check_whole(tmp_path / "a.fits")


@pytest.mark.parametrize("with_truth_values", [False, True])
def test_a_table_read_in_pieces_equals_astropys(with_truth_values, tmp_path, monkeypatch):
    columns = {"name": ["PSWA1", "", " a b "], "pair": np.arange(6.0).reshape(3, 2), "count": [1, 2, -3]}
    Table(columns | ({"good": [True, False, True]} if with_truth_values else {})).write(tmp_path / "a.fits")
    monkeypatch.setattr("undrift_steps.toolkit.fits_input._PIECE_BYTES", 64)
    with FitsFile(tmp_path / "a.fits") as file:
        found = file.table(file.hdus[1])
    expected = fits.getdata(tmp_path / "a.fits")
    for name in expected.names[1:]:
        np.testing.assert_array_equal(found[name], expected[name])
    assert np.char.rstrip(found["name"]).tolist() == ["PSWA1", "", " a b"]
