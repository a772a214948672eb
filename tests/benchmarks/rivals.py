"""Run the peers, each in a process of the peers' own venv."""

import os
import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np

PACKAGES = ["toast==3.0.6", "mpi4py", "mpich", "pysanepic==0.5.2", "scipy"]
SHARED_MEMORY_MPI = {"MPIR_CVAR_CH4_NETMOD": "ucx", "UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
HERE = Path(__file__).parent


def peers_bin():
    """The venv that UNDRIFT_PEERS names, or else .peers in the checkout; made if it is not there."""
    folder = Path(os.environ.get("UNDRIFT_PEERS") or HERE.parents[1] / ".peers")
    if not (folder / "bin" / "mpiexec.gforker").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *PACKAGES], check=True)
    return folder / "bin"


def run_peer(name, data, tolerance, mode="", **figures):
    """(map, seconds) from the peer `name`, for timelines whose scans are equally long."""
    ranks = 2 if name == "toast" else 0
    threads = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1" if ranks else "2")
    environment = os.environ | SHARED_MEMORY_MPI | threads | {"OPENBLAS_NUM_THREADS": "1", "TOAST_LOGLEVEL": "ERROR"}
    launcher = [peers_bin() / "mpiexec.gforker", "-n", str(ranks)] if ranks else []
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "in.npz"), Path(folder, "out.npz")
        signal = np.vstack([scan.signal for scan in data.scans])
        pixel = np.vstack([np.where(np.asarray(scan.flags) == 0, scan.pixel, -1) for scan in data.scans])
        np.savez(problem, signal=signal, pixel=pixel, pixels=data.grid.size, order=3, **figures)
        driver = [peers_bin() / "python", HERE / "peers" / f"with_{name}.py", problem, answer, str(tolerance), mode]
        subprocess.run([*launcher, *driver], check=True, env=environment)
        with np.load(answer) as file:
            return file["image"].reshape(data.grid.shape), float(file["seconds"])
