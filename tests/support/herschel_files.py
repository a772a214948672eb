"""Write simulated observations in the layouts of Herschel's files, with their quirks."""

import gzip

import numpy as np
from astropy.io import fits

ARCSEC = np.radians(1 / 3600)
LEG, TURNAROUND, CALIBRATION = 0xCD2 << 16, 0x4000 << 16, 0x4004 << 16


def hipe_primary(kind, instrument, metadata=(), **cards):
    """An empty primary HDU, with `metadata` under the names that HIPE gives."""
    hdu = fits.PrimaryHDU()
    hdu.header.update({"HCSS____": 5, "TYPE": kind, "INSTRUME": instrument} | cards)
    for number, (name, value) in enumerate(dict(metadata).items(), 3):
        hdu.header[f"META_{number}"], hdu.header[f"HIERARCH key.META_{number}"] = value, name
    return hdu


def image(name, values, **cards):
    hdu = fits.ImageHDU(values)
    hdu.header.update({"EXTNAME": name} | cards)
    return hdu


def table(name, columns, units=()):
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    hdu.header["EXTNAME"] = name
    for column, unit in dict(units).items():
        hdu.columns[column].unit = unit
    return hdu


def save(path, hdus):
    path.parent.mkdir(parents=True, exist_ok=True)
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        fits.HDUList(hdus).writeto(file)
    return path


def packed(bits):
    """A boolean cube as int32 words, lowest bit first."""
    bits = np.pad(bits, [(0, 0), (0, 0), (0, -bits.shape[2] % 32)]).reshape(*bits.shape[:2], -1, 32)
    return (bits * 2 ** np.arange(32, dtype=np.uint64)).sum(axis=-1).astype(np.uint32).view(np.int32)


def write_pacs(
    path,
    scan,
    obs_id=1,
    *,
    cubes=False,
    masks=None,
    status=(),
    kind="HPPAVGRS",
    unit="Jy/pixel",
    areas=6.4**2,
    header=(),
):
    """Level 1 frames of a scan in MJy/sr. `masks` are boolean (detectors, samples); 'OLD' is deactivated."""
    shape = (16, 32, -1) if scan.shape[0] == 512 else (32, 64, -1)
    track = scan.boresight
    columns = {
        "FINETIME": np.round(scan.time * 1e6).astype(np.int64),
        "BBID": (LEG + scan.leg).astype(np.int64),
        "RaArray": track.ra,
        "DecArray": track.dec,
        "PaArray": track.angle,
        "CHOPFPUANGLE": np.zeros(scan.shape[1]),
        "ScanLineNumber": scan.leg,
    }
    jansky = np.asarray(scan.signal) * np.reshape(areas, (-1, 1)) * ARCSEC**2 * 1e6
    hdus = [hipe_primary(kind, "PACS", OBS_ID=obs_id, OBJECT="Simulated&"), table("Status", columns | dict(status))]
    hdus[0].header.update(header)
    hdus.append(image("Signal", jansky.reshape(shape), QTTY____=unit))
    if cubes:
        hdus += [image(name, x.reshape(shape)) for name, x in zip(("RA", "dec"), track.coordinates(), strict=True)]
    if masks:
        children = {f"DS_{number}": len(hdus) + 1 + number for number in range(len(masks))}
        hdus.append(image("Mask", None, DSETS___=len(masks), **children))
        for name, bits in masks.items():
            hdus.append(image(name, packed(bits.reshape(shape)), INFO____="deactivated" if name == "OLD" else "a mask"))
    return save(path, hdus)


def write_pacs_calibration(folder, offsets):
    """The two calibration products of a red array with detectors at `offsets`, in a turned and scaled plane."""
    y, z = offsets.reshape(16, 32, 2).transpose(2, 0, 1)
    along_y, along_z = np.zeros((2, 3, 3, 3))
    along_y[0, 1, 0], along_z[1, 0, 0], along_y[0, 0, 1] = 4.0, -4.0, 80.0
    sub = [hipe_primary("SubArrayArray", "PACS"), image("ured", -z / 4), image("vred", y / 4)]
    array = [hipe_primary("ArrayInstrument", "PACS"), image("ycoeffred", along_y), image("zcoeffred", along_z)]
    save(folder / "PCalPhotometer_SubArrayArray_FM_v5.fits", sub)
    save(folder / "PCalPhotometer_ArrayInstrument_FM_v6.fits", array)
    return folder


def write_spire(folder, scan, obs_id=1, *, mask=None, bits=(), unit="Jy/beam", suffix=".fits", header=()):
    """A file for each leg, named out of order, with shuffled columns, another band, a thermistor and a dark pixel."""
    random, (ra, dec) = np.random.default_rng(obs_id), scan.boresight.coordinates()
    arrays = {"signal": np.asarray(scan.signal), "ra": ra, "dec": dec}
    arrays["mask"] = np.full(scan.shape, 1024, np.int32) if mask is None else mask.astype(np.int32)
    names = [*scan.detectors["name"], "PLWA1", "PSWT1", "PSWDP1", "PSWR1"]
    for leg in np.unique(scan.leg):
        at = scan.leg == leg
        hdus = [hipe_primary("PSP", "SPIRE", bits, OBS_ID=obs_id, BBID=(0xA103 << 16) + int(leg), **dict(header))]
        for name, values in arrays.items():
            columns = {names[n]: values[n % scan.shape[0], at] for n in random.permutation(len(names))}
            units = dict.fromkeys([*scan.detectors["name"], "PLWA1"], unit) if name == "signal" else {}
            hdus.append(table(name, {"sampleTime": scan.time[at]} | columns, units))
        save(folder / f"hspire{obs_id}_{99 - leg}{suffix}", hdus)
    return folder


def write_spire_calibration(folder, kind, version, columns):
    """A calibration product with a row for each channel."""
    path = folder / "calibration" / "Phot" / kind / f"{kind}_v{version}.fits"
    return save(path, [hipe_primary(kind, "SPIRE"), table("PSW", columns)])


def write_unimap(path, scan, *, writer="unihipe", flags=None, unit=None):
    """Unimap's input for a whole array."""
    count, columns = scan.shape[0], scan.detectors
    index = columns["column"] * (columns["row"].max() + 1) + columns["row"] if "row" in columns else np.arange(count)
    angles = [angle.T.astype(np.float32) for angle in scan.boresight.coordinates()]
    flags = np.zeros(scan.shape, np.int32) if flags is None else flags.astype(np.int32)
    arrays = [np.asarray(scan.signal).T, *angles, flags.T, index + (writer == "unihipe"), np.array([count]), scan.leg]
    names = [
        "Signal",
        "Ra",
        "Dec",
        "Flag",
        "Good bolometers",
        "Number bolometers",
        "Scanning flag ",
        "Number of samples",
    ]
    names = names if writer == "unihipe" else [f"EXT{number}" for number in range(8)]
    hdus = [image(*pair) for pair in zip(names, [*arrays, np.full(count, scan.shape[1])], strict=True)]
    hdus[0].header.update({"BUNIT": unit} if unit else {})
    return save(path, [fits.PrimaryHDU(), fits.ImageHDU(), *hdus])
