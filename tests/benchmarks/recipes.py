"""Time, memory and disk of whole recipes, from a file to the report: python tests/benchmarks/recipes.py -h"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))

import undrift
from benchmarks.judging import Judge
from benchmarks.rivals import SHARED_MEMORY_MPI
from benchmarks.timing import median_and_range, print_machine, print_table
from undrift_steps import read_table, simulate

GALAXY = {"instrument": "pacs_blue", "sky": "galaxy", "sky_level": 20, "sources": 30}
GALAXY |= {"knee": 1, "common_knee": 1, "glitches": 0.0005, "jumps": 0.1, "dead": 0.01}
MINI_MAP = {"size": 180, "width": 40, "legs": 10, "angles": [70, 110], "array_angle": 0, "between_legs": "flagged"}
FIELDS = {
    "mini-map": GALAXY | MINI_MAP | {"sources": 2},
    "19 arcmin": GALAXY | {"size": 1140},
    "26 arcmin": GALAXY | {"size": 1560},
    "1 degree": GALAXY | {"size": 3600},
    "survey": Judge("survey", "plane", "pacs_survey", instrument="pacs_blue").settings,
    "Sardinia": None,
}
SARDINIA = Path(os.environ.get("UNDRIFT_TEST_DATA", ""), "srt_3c157")
WAYS = {
    "plain": [],
    "checkpoints": ["--keep", "checkpoints"],
    "1GB": ["--memory", "1GB", "--keep", "checkpoints"],
    "4GB": ["--memory", "4GB", "--keep", "checkpoints"],
    "ranks": ["--mpi", "--threads", "1"],
}


class Cost(NamedTuple):
    seconds: float
    cores: float
    memory: float
    disk: float


def write(path, field):
    with undrift.resources(memory="4GB", scratch=path.parent):
        data = simulate(**FIELDS[field])
        data.replace(meta=data.meta | {"true_sky": None}).save(path)


def observed(folder, field):
    """The field's recipe, input and samples. It is simulated in a process of its own, once for each folder."""
    if field == "Sardinia":
        return "single_dish", SARDINIA, read_table(paths=SARDINIA).size
    path = Path(folder, f"{field}.h5")
    if not path.exists():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write, (path, field))
    return "pacs", path, undrift.load(path).size


def run(recipe, path, place, options, python=sys.executable):
    """The cost of `undrift run`, start-up included. The disk is the most that was in use, scratch files too."""
    launcher = [Path(python).with_name("mpiexec.gforker"), "-n", "2"] if "--mpi" in options else []
    with tempfile.TemporaryDirectory(dir=place) as folder, tempfile.TemporaryFile("w+") as log:
        command = [*launcher, python, "-m", "undrift", "run", recipe, path, "-o", Path(folder, "out"), *options]
        environment = {
            key: value for key, value in os.environ.items() if key != "PYTHONPATH" or python == sys.executable
        }
        used_before, disk, start = psutil.disk_usage(folder).used, 0, time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment | SHARED_MEMORY_MPI)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            disk = max(disk, psutil.disk_usage(folder).used - used_before)
            time.sleep(0.05)
        seconds, (_, status, usage) = time.perf_counter() - start, ended
        log.seek(0)
        lines = log.read().splitlines()
    print(*(line[:150] for line in lines if not line.startswith("running")), sep="\n", file=sys.stderr, flush=True)
    assert status == 0
    return Cost(seconds, (usage.ru_utime + usage.ru_stime) / seconds, usage.ru_maxrss * 1024, disk)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="for the files: 3 GB, and for the largest field 13 GB")
    parser.add_argument("--fields", nargs="+", choices=FIELDS, default=[name for name in FIELDS if name != "1 degree"])
    parser.add_argument("--ways", nargs="*", choices=WAYS, default=["plain"])
    parser.add_argument("--against", metavar="PYTHON", help="that of another undrift, to take turns with this one")
    parser.add_argument("--rounds", type=int, default=3, help="medians are given, since a first run also compiles")
    options = parser.parse_args()
    print_machine()
    runs = {way: {"options": WAYS[way]} for way in options.ways}
    if options.against:
        runs["the other undrift"] = {"options": [], "python": options.against}
    rows = []
    for field in options.fields:
        recipe, path, size = observed(options.folder, field)
        rounds = [[run(recipe, path, options.folder, **how) for how in runs.values()] for _ in range(options.rounds)]
        costs = np.swapaxes(rounds, 0, 1)
        for way, own in zip(runs, costs, strict=True):
            cost, over_first = Cost(*np.median(own, axis=0)), median_and_range(own[:, 0] / costs[0, :, 0], 2)
            times = [f"{cost.seconds:.1f} s", over_first, f"{1e6 * cost.seconds / size:.2f}", f"{cost.cores:.2f}"]
            sizes = [f"{cost.memory / 1e9:.2f} GB", f"{cost.disk / 1e9:.2f} GB", f"{cost.disk / size:.1f}"]
            rows.append([field, f"{size:.1e}", way, *times, *sizes])
    times, sizes = ["time", "over the first", "us a sample", "cores busy"], ["memory", "disk", "bytes a sample"]
    print_table(["field", "samples", "", *times, *sizes], rows)


if __name__ == "__main__":
    main()
