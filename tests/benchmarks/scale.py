"""Time and memory as the data grow: python tests/benchmarks/scale.py [FOLDER] [--huge]

Files go in FOLDER, by default the system's temporary one. It needs 8 GB of disk, and with --huge 35 GB.
"""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import SHAPES, best_of, observation, print_machine, print_table

import undrift
from undrift_steps import naive_map, project, simulate, sls_iterative

FAULTS = {"knee": 1, "common_knee": 1, "glitches": 0.0005, "jumps": 0.1, "dead": 0.01, "sources": 30}
# The recipe, the field's area over the usual one, the scans, the faults, and the budget in GB.
CASES = [("sls", 10, 2, {}, None), ("sls", 26, 4, {}, 2), ("pacs", 1, 12, FAULTS, 0.59)]


def status_bytes(name):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(name))


def field(shape, times):
    """The settings of a field with so many times the area."""
    return {"size": SHAPES[shape]["size"] * times**0.5, "legs": round(SHAPES[shape]["legs"] * times**0.5)}


def cost_per_sample(shape, times):
    """(nanoseconds, bytes) of sls_iterative and naive_map. The bytes are the data and the peak beyond them."""
    naive_map(sls_iterative(observation(shape, size=400, legs=4)))  # loads the kernels
    data = observation(shape, **field(shape, times))
    ctypes.CDLL(None).malloc_trim(0)  # or the steps would reuse, unseen, what the simulation has freed
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    before = status_bytes("VmRSS")
    seconds = best_of(lambda: naive_map(sls_iterative(data)), 3)[1]
    held = sum(scan.signal.nbytes + scan.pixel.nbytes for scan in data.scans)
    return 1e9 * seconds / data.size, (held + status_bytes("VmHWM") - before) / data.size


def write(path, settings, cubes):
    with undrift.resources(memory="4GB", scratch=path.parent):
        data = simulate(**settings)
        if cubes:  # RA and Dec for every sample, as PACS frames may have them
            data = data.rewrite(lambda block: dict(zip(("ra", "dec"), block.coordinates(), strict=True)))
            data = data.replace(scans=[scan.replace(boresight=None) for scan in data.scans])
        data.replace(meta=data.meta | {"true_sky": None, "pixel_size": 3.2}).save(path)
    return data.size


def solver_alone(path):
    data = project(undrift.load(path))
    data = data.rewrite(lambda block: {"signal": block.signal})
    return best_of(lambda: sls_iterative(data), 3)[1]


def apart(function, *arguments):
    """In a process of its own, so that neither its memory nor its peak stays."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def command(folder, recipe, path, *options):
    """(seconds, peak resident bytes) of `undrift run`, start-up included."""
    with tempfile.TemporaryDirectory(dir=folder) as output:
        start = time.perf_counter()
        arguments = [sys.executable, "-m", "undrift", "run", recipe, path, "-o", output, *options]
        _, status, usage = os.wait4(subprocess.Popen(arguments, stdout=sys.stderr).pid, 0)
        assert status == 0
        return time.perf_counter() - start, usage.ru_maxrss * 1024


def run_case(path, recipe, times, scans, faults, budget):
    shape = "4,096 x 4,800"
    settings = SHAPES[shape] | field(shape, times) | faults | {"angles": [90, 0] * (scans // 2)}
    size = apart(write, path, settings, recipe == "pacs")
    options = ["--memory", f"{budget}GB"] if budget else []
    runs = [command(path.parent, recipe, path, *options) for _ in range(1 if budget else 3)]
    seconds, peak = min(runs)
    if not budget:
        alone = apart(solver_alone, path)
        ratios = ", ".join(f"{run[0] / alone:.1f}" for run in runs)
        print(f"The recipe's runs take {ratios} times sls_iterative alone, {alone:.1f} s (at most 4).\n", flush=True)
    row = [f"`{recipe}`", f"{size:.1e}", f"{path.stat().st_size / 1e9:.1f} GB", f"{budget} GB" if budget else "default"]
    return [*row, f"{peak / 1e9:.2f} GB", f"{seconds:.0f} s"]


def main(folder, huge):
    print_machine()
    rows = []
    for shape in SHAPES:
        usual, large = (apart(cost_per_sample, shape, times) for times in (1, 10))
        for what, one, ten in zip(("ns", "bytes"), usual, large, strict=True):
            rows.append([f"{shape}, {what} a sample", f"{one:.1f}", f"{ten:.1f}", f"{ten / one:.2f}"])
    print_table(["", "usual size", "ten times the area", "ratio (at most 1.3)"], rows)

    path = Path(folder, "data.h5")
    rows = [run_case(path, *case) for case in (CASES if huge else CASES[:1])]
    print_table(["recipe", "samples", "input file", "budget", "peak memory", "time"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=next((x for x in sys.argv[1:] if x != "--huge"), None)) as scratch:
        main(scratch, "--huge" in sys.argv)
