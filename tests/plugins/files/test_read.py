"""What the step `read` sees to, whatever the reader."""

import numpy as np
import pytest
from astropy.table import Table

import undrift
from undrift import Scan, Timelines, UndriftError, UndriftWarning
from undrift_steps import read

pytestmark = pytest.mark.filterwarnings("error::undrift.UndriftWarning")


def timelines(seed=0, **meta):
    signal, ra, dec = np.random.default_rng(seed).random((3, 2, 20))
    return Timelines(Scan(signal, ra=ra, dec=dec), meta=meta)


@pytest.fixture
def npy_reader():
    def read_arrays(paths):
        return Timelines([Scan(s, ra=ra, dec=dec) for s, ra, dec in map(np.load, paths)], meta={"band": "160"})

    undrift.register(undrift.Reader("arrays", lambda path: path.suffix == ".npy", read_arrays))


def test_the_band_chooses_among_stored_files(tmp_path):
    for band in (70, 160):
        timelines(band, band=str(band)).save(tmp_path / f"{band}.h5")
    data = read(paths=tmp_path, band="red")
    assert (len(data.scans), data.meta["band"]) == (1, "160")
    with pytest.raises(UndriftError, match="mixes the bands 160 and 70"):
        read(paths=tmp_path)
    with pytest.raises(UndriftError, match="no band '100'"):
        read(paths=tmp_path, band=100)


def test_the_band_holds_for_a_reader_that_does_not_know_of_it(npy_reader, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3, 2, 20)))
    with pytest.raises(UndriftError, match="no band '70'"):
        read(paths=tmp_path, band=70)
    timelines(band="70").save(tmp_path / "b.h5")
    assert [read(paths=tmp_path, band=band).size for band in (70, 160)] == [40, 40]


def test_bands_that_are_unnamed(tmp_path):
    timelines(0, frequency=6.9e9).save(tmp_path / "a.h5")
    with pytest.warns(UndriftWarning, match="does not say its band"):
        read(paths=tmp_path, band=70)
    timelines(1, frequency=21e9).save(tmp_path / "b.h5")
    with pytest.raises(UndriftError, match="One map takes one band"):
        read(paths=tmp_path)


def test_the_same_samples_count_once_whatever_their_files(npy_reader, tmp_path):
    values = np.random.default_rng(0).random((3, 2, 20))
    np.save(tmp_path / "a.npy", values)
    np.save(tmp_path / "elsewhere.npy", values + np.reshape([0, 1, 0], (3, 1, 1)))
    assert len(read(paths=tmp_path).scans) == 2
    timelines(band="160").save(tmp_path / "b.h5")
    with pytest.warns(UndriftWarning, match="same data twice"):
        assert len(read(paths=tmp_path).scans) == 2


def test_the_history_of_every_stored_file_is_kept(tmp_path):
    @undrift.step
    def solve(*, seed: int) -> Timelines:
        undrift.note(converged=seed == 0)
        return timelines(seed)

    for seed in (0, 1):
        solve(seed=seed).save(tmp_path / f"{seed}.h5")
    assert [entry["status"].get("converged") for entry in read(paths=tmp_path).history] == [True, False, None]


@pytest.mark.parametrize("name", ["b.h5", "b.fits", "b.fits.gz"])
def test_an_emptied_file_in_the_folder_is_named(name, tmp_path):
    timelines().save(tmp_path / "a.h5")
    (tmp_path / name).touch()
    with pytest.raises(UndriftError, match=f"{name} is damaged"):
        read(paths=tmp_path)


@pytest.mark.parametrize("name", ["a.csv", "a.fits"])
def test_tables_are_pointed_to_read_table(name, tmp_path):
    (tmp_path / "0-README").write_text("A scan.")
    Table({"ra": [1.0], "dec": [2.0], "signal": [3.0]}, meta={"INSTRUME": "DISCOS"}).write(tmp_path / name)
    with pytest.raises(UndriftError, match=f"{name}.*seems to be a table.*read_table"):
        read(paths=tmp_path)
