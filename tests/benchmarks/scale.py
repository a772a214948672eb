"""The time and memory of SLS as the data grow: python tests/benchmarks/scale.py"""

import ctypes
import multiprocessing
from pathlib import Path

from timing import SHAPES, best_of, observation, print_machine, print_table

from undrift_steps import naive_map, sls_iterative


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


def apart(function, *arguments):
    """In a process of its own, so that neither its memory nor its peak stays."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    print_machine()
    rows = []
    for shape in SHAPES:
        usual, large = (apart(cost_per_sample, shape, times) for times in (1, 10))
        for what, one, ten in zip(("ns", "bytes"), usual, large, strict=True):
            rows.append([f"{shape}, {what} a sample", f"{one:.1f}", f"{ten:.1f}", f"{ten / one:.2f}"])
    print_table(["", "usual size", "ten times the area", "ratio"], rows)


if __name__ == "__main__":
    main()
