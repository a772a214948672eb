"""Products in HDF5 files."""

import copy
import datetime
import json
import os
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import Longitude, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st

import undrift
from support.commands import cli
from support.problems import flat, ragged
from undrift import Rows, UndriftError, load
from undrift.storage.store import READABLE_VERSIONS
from undrift_steps import naive_map, project, simulate, sls_iterative

FROZEN = Path(__file__).parent / "frozen"


def assert_same(one, other):
    if isinstance(one, undrift.Product):
        assert (type(one), one.history) == (type(other), other.history)
        one, other = one.to_tree(), other.to_tree()
    if isinstance(one, dict):
        assert list(one) == list(other)
        one, other = list(one.values()), list(other.values())
    if isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(np.asarray(one), np.asarray(other), strict=isinstance(one, np.ndarray | Rows))


def fitted():
    return sls_iterative(ragged(weights="sample"))


@pytest.mark.parametrize(
    "make",
    [
        fitted,
        lambda: fitted().drifts[-1],
        lambda: naive_map(fitted()),
        lambda: project(simulate(instrument="spire_plw", size=200)),
    ],
)
def test_a_product_comes_back_whole(make, here):
    (product := make()).save("product.h5")
    assert_same(product, load("product.h5"))
    load("product.h5").save("product.h5")
    assert_same(product, load("product.h5"))
    assert repr(product) in cli("info", "product.h5")


NAMES = st.text(min_size=0) | st.sampled_from([".", "..", "a/b", "%", "kind", "values"])


@given(st.dictionaries(NAMES, st.none() | st.floats() | st.text() | st.just(np.arange(3)), max_size=4))
def test_any_names_and_values_in_the_metadata_survive(tmp_path_factory, meta):
    path = tmp_path_factory.mktemp("meta") / "data.h5"
    ragged().replace(meta=meta).save(path)
    assert_same(meta, load(path).meta)


def test_plain_h5py_reads_a_runs_product_through_its_links(here):
    run = undrift.run([{"step": "remove_offsets"}], data := ragged(), output="out")
    with h5py.File(next(Path("out/steps").glob("02-*"))) as file:
        assert (file.attrs["undrift_format"], file.attrs["kind"]) == (1, "timelines")
        assert isinstance(file["scans/1"].get("pixel", getlink=True), h5py.ExternalLink)
        np.testing.assert_array_equal(file["scans/1/pixel"], data.scans[1].pixel)
        np.testing.assert_array_equal(file["scans/1/signal"], run["remove_offsets"].scans[1].signal)
        entry = json.loads(file.attrs["history"])[-1]
    assert (entry["parameters"], entry["versions"]["numpy"]) == ({"method": "median", "per": "scan"}, np.__version__)


def test_a_runs_product_taken_from_its_folder_says_what_it_lacks_and_saves_whole(here):
    undrift.run([{"step": "remove_offsets"}], ragged(), output="out")["remove_offsets"].save("whole.h5")
    next(Path("out/steps").glob("02-*")).rename("alone.h5")
    with pytest.raises(UndriftError, match=r"alone\.h5 keeps some arrays in 01-input"):
        load("alone.h5")
    np.testing.assert_array_equal(flat(load("whole.h5"), "pixel"), flat(ragged(), "pixel"))


def test_saving_over_a_file_that_another_process_has_open(here):
    ragged(1).save("data.h5")
    earlier = load("data.h5")
    script = "import h5py; file = h5py.File('data.h5'); print(flush=True); input(); print(file['scans/0/signal'][0, 0])"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        ragged(2).save("data.h5")
        assert float(reader.communicate(b"\n")[0]) == ragged(1).scans[0].signal[0, 0]
    assert_same(ragged(2), load("data.h5"))
    assert_same(ragged(1), earlier)


def test_a_write_that_is_cut_off_leaves_the_old_file(here):
    def interrupted(rows):
        raise KeyboardInterrupt

    ragged().save("data.h5")
    with pytest.raises(KeyboardInterrupt):
        ragged(1).replace(meta={"late": Rows((2, 2), float, interrupted)}).save("data.h5")
    assert_same(ragged(), load("data.h5"))
    assert [path.name for path in here.iterdir()] == ["data.h5"]


def edited(change):
    def harm(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return harm


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: os.truncate(path, path.stat().st_size // 2), "damaged or cut short"),
        (lambda path: os.truncate(path, 0), "not a product that undrift saved"),
        (os.unlink, "does not exist"),
        (edited(lambda file: file.attrs.modify("undrift_format", 99)), "format version 99, newer"),
        (edited(lambda file: file.pop("scans/1/signal")), "lacks '/scans/1/signal'"),
        (edited(lambda file: file.attrs.modify("kind", "os.system")), "kind 'os.system'"),
    ],
)
def test_a_file_that_cannot_be_opened_is_named_with_the_cause(harm, message, here):
    ragged().save("data.h5")
    harm(Path("data.h5"))
    with pytest.raises(UndriftError, match=rf"data\.h5.*{message}"):
        load("data.h5")


@pytest.mark.parametrize("version", READABLE_VERSIONS)
def test_the_frozen_files_of_each_format_version_open_whole(version):
    """They hold 2 detectors x 12 samples with the signal 0 to 23, a fit of offsets, and the map of the result."""
    data, sky = (load(FROZEN / f"{kind}-v{version}.h5") for kind in ("timelines", "map"))
    scan, drift = data.scans[0], data.drifts[0]
    np.testing.assert_allclose(scan.signal + drift.coefficients[:, None], np.arange(24).reshape(2, 12), atol=1e-5)
    assert (scan.flags[0, 3], scan.pixel[1, 5], scan.ra[0, 0], scan.boresight.offsets[1, 1]) == (1, 1, 10, 3)
    assert (scan.time[1], scan.leg[-1], scan.weights[1], scan.leg_weights[1, 2]) == (0.5, 2, 2, 4)
    assert (scan.breaks.tolist(), scan.waveforms["bath"][2]) == ([[1, 0]], 4)
    assert (scan.detectors["name"].tolist(), scan.meta, data.meta) == (["A1", "A2"], {"obs_id": 7}, {"object": "Ö"})
    assert (drift.converged, drift.terms[0]["order"], drift.columns["group"].tolist()) == (True, 0, [0, 1])
    assert (sky.unit, sky.grid.wcs.wcs.crval.tolist()) == ("Jy/beam", [10, 20])
    assert [entry["step"] for entry in sky.history] == ["sls_iterative", "naive_map"]
    for layer in ("image", "coverage"):
        np.testing.assert_allclose(getattr(sky, layer), getattr(naive_map(data), layer))
    assert sky.grid == data.grid


@dataclass(frozen=True)
class Holder(undrift.Product):
    kind = "holder"
    value: object


def special_values():
    return {
        "quantity": [1.0, 2.0] * units.Jy,
        "masked": np.ma.masked_equal([1, 2], 2),
        "astropy_masked": Masked([1.0, 2.0] * units.K, [False, True]),
        "pairs": {(1, 2): "a"},
        "path": Path("a/b"),
        "header": fits.Header({"A": 1}),
        "table": Table({"flux": [1.0, 2.0] * units.mJy}),
        "records": np.array([(1, 2.0)], [("a", "i4"), ("b", "f8")]),
        "times": np.array(["2010-01-02"], "M8[D]"),
        "yaml": Time("2010-01-02"),
    }


def described(value):
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        return type(value), re.sub(r"\s+", " ", repr(value))


@pytest.mark.parametrize(
    "value",
    [
        *special_values().values(),
        np.arange(2000, dtype="f4") * units.Unit("MJy/sr"),
        3 * units.arcsec,
        Longitude([1, 2], "hourangle"),
        SkyCoord(10, 20, unit="deg", frame="galactic"),
        QTable({"flux": Masked([1.0, 2.0] * units.Jy, [True, False]), "name": ["a", "b"]}, meta={"radius": 6}),
        Table({"flux": MaskedColumn([1.0, 2.0], unit="Jy", mask=[True, False])}),
        {70: [1j, {2}], 160: b"red", "unit": units.Jy, "day": datetime.date(2010, 1, 2)},
    ],
    ids=lambda value: type(value).__name__,
)
def test_units_masks_and_other_values_come_back_whole_in_a_file_of_format_2(value, here):
    undrift.register(Holder)
    Holder(value).save("value.h5")
    assert described(load("value.h5").value) == described(value)
    with h5py.File("value.h5") as file:
        assert file.attrs["undrift_format"] == 2


def test_the_frozen_map_of_format_2_has_layers_and_every_special_kind_of_value():
    sky = load(FROZEN / "map-v2.h5")
    np.testing.assert_array_equal(sky.layers["noise"], [sky.error, 2 * sky.error])
    for name, value in special_values().items():
        assert described(sky.meta[name]) == described(value)


def test_only_a_map_with_layers_needs_format_2(here):
    sky = load(FROZEN / "map-v1.h5")
    for version, layers in [(1, {}), (2, {"noise": sky.error})]:
        sky.replace(layers=layers).save("map.h5")
        with h5py.File("map.h5") as file:
            assert (file.attrs["undrift_format"], "layers" in file.attrs["keys"]) == (version, bool(layers))


@pytest.mark.parametrize("value", [object(), np.array([None, 1]), [{"deep": len}]])
def test_what_cannot_be_stored_whole_is_refused_or_in_metadata_warned_of(value, here):
    with pytest.raises(UndriftError, match="Cannot store value"):
        Holder(value).save("value.h5")
    assert not list(here.iterdir())
    with pytest.warns(undrift.UndriftWarning, match="Only the text of meta/odd"):
        ragged().replace(meta={"odd": value}).save("data.h5")


def test_loaded_timelines_pickle_and_copy(here):
    (data := fitted()).save("data.h5")
    for other in (pickle.loads(pickle.dumps(load("data.h5"))), copy.deepcopy(load("data.h5"))):
        assert_same(data, other)
        np.testing.assert_array_equal(naive_map(other).image, naive_map(data).image)


def flipped(name):
    def harm(path):
        with h5py.File(path) as file:
            end = file[name].id.get_offset() + file[name].nbytes
        raw = bytearray(path.read_bytes())
        raw[end - 1] ^= 1
        path.write_bytes(raw)

    return harm


@pytest.mark.parametrize(
    "harm",
    [
        *map(flipped, ["scans/1/signal", "scans/0/pixel", "scans/0/time", "drifts/0/coefficients"]),
        lambda path: path.write_bytes(path.read_bytes().replace(b'"order": 3', b'"order": 2')),
    ],
)
def test_a_changed_bit_is_refused_by_name_unless_the_checksums_are_deleted(harm, here):
    fitted().save("data.h5")
    harm(Path("data.h5"))
    with pytest.raises(UndriftError, match=r"data\.h5 is damaged: .* does not match its checksum"):
        pickle.dumps(load("data.h5"))
    edited(lambda file: file.pop("undrift.checksums"))(Path("data.h5"))
    assert pickle.dumps(load("data.h5"))


def test_a_damaged_row_is_refused_though_sound_rows_were_read_before_it(here):
    undrift.Timelines(undrift.Scan(np.arange(12.0).reshape(3, 4))).save("data.h5")
    sound, damaged = np.float64(9).tobytes(), np.float64(-9).tobytes()
    content = Path("data.h5").read_bytes()
    assert content.count(sound) == 1
    Path("data.h5").write_bytes(content.replace(sound, damaged))
    signal = load("data.h5").scans[0].signal
    assert signal[:1].tolist() == [[0, 1, 2, 3]]
    with pytest.raises(UndriftError, match="does not match its checksum"):
        signal[:3]
