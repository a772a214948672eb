"""A download in the archive's layout, from the manifest, lists and headers of a real one, with simulated samples."""

import gzip
import shutil
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from support import herschel_files as files

OBS_ID = 1342216069
_STRUCTURE = ("DSETS___", "DS_", "INFO____")


def build(root, real, calibration, red, blue, obs_id=OBS_ID):
    """Write every file of the manifest in `real`; the Level 1 frames hold the scans `red` and `blue`."""
    (manifest,) = real.glob("*.xml")
    root.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(manifest, root / manifest.name)
    for item in ElementTree.parse(manifest).iter("item"):
        name = f"{item.get('distribution_path').lstrip('/')}/{item.get('distribution_filename')}"
        path, java = root / name.replace(str(OBS_ID), str(obs_id)), item.get("class")
        track = item.find("metadata/meta[@id='HCSS_TRACK_ID']").get("value")
        kind, level = track.split("_")[0], {"level0": "00", "level0_5": "05", "level1": "10"}.get(name.split("/")[1])
        path.parent.mkdir(parents=True, exist_ok=True)
        if (real / name).exists():
            shutil.copyfile(real / name, path)
        elif "photometer" in java and kind in ("SubArrayArray", "ArrayInstrument"):
            path.write_bytes(gzip.compress(next(calibration.glob(f"*{kind}*")).read_bytes(), 1))
        elif kind.startswith("HPPAVG"):
            header = _header(real, kind, java, level, obs_id)
            if not java.endswith(".Frames"):
                _write_list(path, header, real)
            elif level == "10":
                scan = red if kind == "HPPAVGRS" else blue
                band = {"BAND": np.full(scan.shape[1], "R" if scan is red else "BL")}
                files.write_pacs(path, scan, header=header, status=band, areas=scan.detectors.get("area", 3.2**2))
            else:
                files.save(path, [fits.PrimaryHDU(header=header), files.image("Signal", np.zeros((2, 2, 2)))])
        else:
            files.save(path, [files.hipe_primary(kind, "PACS", CLASS___=java), files.image("values", np.zeros(2))])
    return root


def _header(real, kind, java, level, obs_id):
    """That of the camera's Level 2 map, which the pipeline copies from the frames."""
    header = fits.getheader(next(real.glob(f"*/level2/HPPPMAP{kind[6]}/*")))
    for key in [key for key in header if key.startswith(_STRUCTURE)]:
        del header[key]
    header.update({"TYPE": kind, "CLASS___": java, "LEVEL": level, "OBS_ID": obs_id})
    return header


def _write_list(path, header, real):
    with fits.open(next(real.glob("*/level2/*lvl20*"))) as hdus:
        files.save(path, [fits.PrimaryHDU(header=header), *hdus[1:]])
