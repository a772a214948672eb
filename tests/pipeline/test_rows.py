"""Arrays that move between memory and files."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import undrift
from undrift import sdk
from undrift.parallel import cache, machine
from undrift.parallel.machine import cgroup_limits, cgroup_quotas
from undrift.parallel.workspace import Workspace
from undrift.storage import raw
from undrift.storage.rows import StoredRows, allocate

ROWS = 12
SPANS = st.lists(st.integers(0, ROWS), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


class Budget(Workspace):
    allowance = 10**6

    def _allowance(self):
        return self.allowance


@given(st.lists(st.tuples(st.sampled_from(["write", "read", "peek", "release"]), SPANS, st.integers(0, 2 * ROWS))))
def test_rows_read_as_written_whatever_the_budget_does(operations):
    with Budget(memory=10**9).active() as space:
        expected, array = np.zeros((ROWS, 2)), allocate((ROWS, 2), float, range(ROWS))
        array[0:ROWS] = expected
        for number, (operation, rows, room) in enumerate(operations, 1):
            space.allowance = 16 * room
            cache.start_pass()
            if operation == "write":
                array[rows] = expected[rows] = number + np.arange(2 * ROWS).reshape(ROWS, 2)[rows]
            elif operation == "release":
                array.release()
            else:
                np.testing.assert_array_equal(getattr(array, operation)(rows), expected[rows])
        np.testing.assert_array_equal(array, expected)


def test_rows_that_are_being_written_while_their_array_is_released_are_kept():
    class ReleasedMidway(np.ndarray):
        """Stands for another thread, which releases the array just as these rows are copied into it."""

        def __getitem__(self, key):
            array.release()
            return np.asarray(self)[key]

    with Budget(memory=10**9).active():
        array = allocate((4, 2), float, range(4))
        array[0:2] = np.ones((2, 2))
        array[2:4] = np.full((2, 2), 2.0).view(ReleasedMidway)
        np.testing.assert_array_equal(array[:, 0], [1, 1, 2, 2])


def rows_read(passes, allowance):
    """How many rows of each of the arrays a, b and c are read from its file. Each array takes 8,000 bytes."""
    counts = dict.fromkeys("abc", 0)

    def stored(name):
        def read(rows):
            counts[name] += rows.stop - rows.start
            return np.zeros((rows.stop - rows.start, 10))

        return StoredRows((100, 10), float, read, range(100))

    with Budget(memory=10**9).active() as space:
        space.allowance = allowance
        arrays = {name: stored(name) for name in counts}
        for names in passes:
            cache.start_pass()
            for start in range(0, 100, 10):
                for name in names:
                    arrays[name][start : start + 10]
    return counts


def test_an_array_that_is_read_over_and_over_takes_the_memory_of_one_that_is_not():
    assert rows_read(["a"] + ["b"] * 100, allowance=8000)["b"] < 1500


def test_work_that_reads_no_array_makes_none_idle():
    assert rows_read((["a"] + [""] * 20 + ["b", "b"]) * 10, allowance=8000) == {"a": 100, "b": 2000, "c": 0}


def test_arrays_that_take_turns_fill_the_budget_and_do_not_displace_each_other():
    assert rows_read(["a", "a", "b", "bc"] * 25, allowance=12_000) == {"a": 100, "b": 50 + 50 * 50, "c": 2500}


def test_a_spool_goes_on_in_scratch_once_its_share_of_the_budget_is_used(monkeypatch):
    monkeypatch.setattr(Workspace, "spare_memory", lambda space: 8 * 200)
    values = np.arange(60.0).reshape(3, 20)
    with undrift.resources(memory="1GB"):
        spool = sdk.Spool()
        joined = spool.join([spool.keep(part.astype(">f8")) for part in np.hsplit(values, 4)])
    np.testing.assert_array_equal(joined[1:], values[1:])
    assert os.fstat(spool._file.descriptor).st_size == values.nbytes * 3 / 4


def test_no_single_read_or_write_is_larger_than_every_system_takes(monkeypatch, tmp_path):
    assert raw.LARGEST_TRANSFER < 2**31
    sizes, write, read = [], os.pwrite, os.preadv
    monkeypatch.setattr(raw, "LARGEST_TRANSFER", 100)
    monkeypatch.setattr(os, "pwrite", lambda file, data, at: sizes.append(len(data)) or write(file, data, at))
    monkeypatch.setattr(os, "preadv", lambda file, parts, at: sizes.append(len(parts[0])) or read(file, parts, at))
    file, values = raw.RawFile.scratch(tmp_path), np.arange(60.0).reshape(3, 20)
    file.write(values, 8)
    np.testing.assert_array_equal(file.reader(8, values.shape, values.dtype)(slice(0, 3)), values)
    assert sizes == [100, 100, 100, 100, 80] * 2


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/jobs/7", {"jobs/memory.max": 5000, "jobs/7/memory.max": "max"}),
        (
            "9:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            {"memory/slurm/job_7/memory.limit_in_bytes": 5000, "memory/memory.limit_in_bytes": 2**63 - 4096},
        ),
        ("4:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_memory_limits_of_control_groups(groups, limits, tmp_path):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(cgroup_limits(tmp_path)) == 5000


@pytest.mark.parametrize(
    ("groups", "quotas"),
    [
        ("0::/jobs/7", {"jobs/cpu.max": "250000 100000", "jobs/7/cpu.max": "max 100000"}),
        (
            "9:cpu,cpuacct:/job\n4:memory:/other",
            {f"cpu,cpuacct/{folder}cpu.cfs_period_us": 2000 for folder in ("", "job/")}
            | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/job/cpu.cfs_quota_us": 5000},
        ),
    ],
)
def test_the_cpu_quota_of_control_groups(groups, quotas, tmp_path):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": quota for name, quota in quotas.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert list(cgroup_quotas(tmp_path)) == [2.5]


@pytest.mark.parametrize(
    ("ranks", "quota", "threads"),
    [([], 99, 8), ([], 2.5, 3), ([range(8)] * 2, 99, 4), ([range(8), range(8, 16)], 99, 8), ([range(8)] * 2, 4, 2)],
)
def test_ranks_share_the_cores_and_the_quota(ranks, quota, threads, monkeypatch):
    for name in ("UNDRIFT_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(machine, "own_cores", lambda: set(range(8)))
    monkeypatch.setattr(machine, "cgroup_quotas", lambda: [quota])
    assert machine.default_threads([set(cores) for cores in ranks]) == threads


def test_a_step_says_when_it_is_compiling():
    from undrift_steps.numerics.compiled import kernel

    said = []
    add = kernel(eval("lambda x: x + 1"))  # with no file it has no cache
    with Workspace(announce=said.append).active(), undrift.resources(threads=1):
        add(1)
        assert "compiling" in said.pop()
        said.clear()
        add(2)
    assert not said
