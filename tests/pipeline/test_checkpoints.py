"""What a run keeps on disk: checkpoints in place of every product, and products written beside the next step."""

import shutil
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import undrift
from support.commands import UNDRIFT, cli, spawn
from support.toy import computed, write
from undrift import UndriftError
from undrift.parallel.workspace import Workspace
from undrift.running import checkpoints, product_files
from undrift.storage import saving
from undrift.storage.raw import RawFile

SHAPE = (200, 5000)
SAMPLES = SHAPE[0] * SHAPE[1]
PLUGIN = f"""
import os

import numpy as np

import undrift
from undrift import Timelines


@undrift.step
def observe() -> Timelines:
    signal = undrift.Rows({SHAPE}, np.float32, lambda rows: np.ones((rows.stop - rows.start, {SHAPE[1]})))
    return Timelines(undrift.Scan(signal))


@undrift.step
def place(data: Timelines, *, pixel: int = 0) -> Timelines:
    pixel = int(os.environ.get("PIXEL", pixel))

    def pixels(rows):
        return np.full((rows.stop - rows.start, {SHAPE[1]}), pixel, np.int32)

    grid = undrift.Grid((1, 2))
    return data.rewrite(lambda block: dict(pixel=pixels(block.rows)), grid=grid, remake=lambda _: dict(pixel=pixels))


@undrift.step
def work(data: Timelines, *, number: int) -> Timelines:
    assert os.environ.get("FAIL") != str(number)
    data = data.replace(meta=data.meta | dict([(str(number), np.full(20_000, number))]))
    return data.rewrite(lambda block: dict(signal=block.signal + number, flags=block.flags | undrift.Flag.MASKED))


@undrift.step
def mean(data: Timelines) -> undrift.SkyMap:
    assert os.environ.get("FAIL") != "mean"
    assert [values[-1] for values in data.meta.values()] == [1, 2, 3]

    def add(sums, block):
        sums += np.bincount(block.pixel.ravel(), block.signal.ravel(), 2)

    image = data.accumulate(lambda: np.zeros(2), add)[None] / data.size
    return undrift.SkyMap(image, image, image, data.grid)
"""
RECIPE = """
plugins: [steps.py]
steps:
  - step: observe
  - step: place
  - {step: work, as: one, number: 1}
  - {step: work, as: two, number: 2}
  - {step: work, as: three, number: 3}
  - step: mean
"""
POINTED_ANEW = RECIPE.replace(
    "  - {step: work, as: two", "  - {step: place, as: anew, pixel: 1}\n  - {step: work, as: two"
)


@pytest.fixture(autouse=True)
def recipe(here, monkeypatch):
    write("steps.py", PLUGIN)
    write("r.yaml", RECIPE)
    monkeypatch.setattr(checkpoints, "_SECONDS_PER_BYTE", 0)


def run(keep="checkpoints", **options):
    return undrift.run("r.yaml", output="out", keep=keep, **options)


def disk_in_use():
    """The bytes of the folder's files, also of those that have no name and are still open."""
    files = [path.stat() for path in Path("out").rglob("*") if path.is_file()]
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):  # another thread may close it at any moment
            if str(descriptor.readlink()).startswith(str(Path("out").resolve())):
                files.append(descriptor.stat())
    return sum({status.st_ino: status.st_blocks * 512 for status in files}.values())


@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="it finds scratch files through /proc")
@pytest.mark.parametrize("streamed", [False, True])
def test_checkpoints_bound_the_disk_at_every_moment(streamed, monkeypatch):
    peaks, original = [], RawFile.write
    monkeypatch.setattr(RawFile, "write", lambda *arguments: original(*arguments) or peaks.append(disk_in_use()))
    monkeypatch.setattr(saving, "_PIECE_BYTES", 100_000)
    if streamed:
        monkeypatch.setattr(Workspace, "_allowance", lambda space: 0)
    result = run()
    assert 11 < max(peaks) / SAMPLES < 12.75
    assert list(result) == ["mean"]
    assert result["mean"].image.tolist() == [[7, 0]]
    assert disk_in_use() / SAMPLES < 6.75


def test_a_checkpoint_does_not_write_again_what_has_not_changed():
    write("r.yaml", RECIPE.replace("  - step: mean", "  - step: flag\n  - step: mean"))
    run()
    signals = [path.name.split("-")[2] for path in Path("out").rglob("checkpoint-*-signal.h5")]
    assert signals == ["three"]
    assert list(Path("out").rglob("checkpoint-*-flag-*.h5"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "fail", "again", "image"),
    [
        (RECIPE, "3", ["observe", "place", "three", "mean"], [[7, 0]]),
        (RECIPE, "mean", ["observe", "place", "mean"], [[7, 0]]),
        (POINTED_ANEW, "3", ["observe", "three", "mean"], [[0, 7]]),
    ],
    ids=["mid-way", "at the map", "pointed anew"],
)
@pytest.mark.parametrize("keep", ["checkpoints", "all"])
def test_a_run_resumes_from_its_checkpoint(text, fail, again, image, keep, monkeypatch):
    write("r.yaml", text)
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setenv("FAIL", fail)
        run()
    result = run(keep)
    assert (computed(result), result["mean"].image.tolist()) == (again, image)
    assert not computed(run(keep))
    cli("clean", "out")
    assert not {"one", "two"} & set(computed(run(keep, recompute="mean")))


def test_a_checkpoint_is_not_joined_to_other_pointing(monkeypatch):
    run()
    monkeypatch.setenv("PIXEL", "1")
    with pytest.raises(UndriftError, match="has changed since"):
        run(recompute="mean")
    assert run()["mean"].image.tolist() == [[0, 7]]


def test_a_damaged_checkpoint_is_made_again():
    run()
    path = next(Path("out/steps").glob("checkpoint-*three-??????????.h5"))
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"damage")
    result = run(recompute="mean")
    assert (len(computed(result)), result["mean"].image.tolist()) == (6, [[7, 0]])


def test_quick_steps_get_no_checkpoint_and_a_final_product_is_kept_whole(monkeypatch):
    monkeypatch.setattr(checkpoints, "_SECONDS_PER_BYTE", 1)
    write("r.yaml", RECIPE.replace("  - step: mean\n", ""))
    run()
    (path,) = Path("out/steps").iterdir()
    scan = undrift.load(path).scans[0]
    assert (scan.signal[-1, -1], scan.pixel[-1, -1]) == (7, 0)


def test_a_short_disk_makes_a_run_keep_checkpoints_and_say_so(monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=16 * SAMPLES))
    assert "keeps only checkpoints" in cli("run", "r.yaml")
    assert {path.name[:7] for path in Path("out/steps").iterdir()} == {"06-mean", "checkpo"}


def test_a_run_can_resume_on_the_disk_that_its_own_checkpoint_leaves(monkeypatch):
    run()
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=7 * SAMPLES))
    assert run("auto", recompute="two")["mean"].image.tolist() == [[7, 0]]


@pytest.mark.slow
def test_a_checkpoint_of_several_ranks_resumes_in_one_process():
    pytest.importorskip("mpi4py")
    write("r.yaml", POINTED_ANEW)
    command = [*UNDRIFT, "run", "r.yaml", "--mpi", "--keep", "checkpoints"]
    spawn(Path(sys.executable).with_name("mpiexec.gforker"), "-n", 2, *command, env={"FAIL": "mean"}, status=1)
    result = run()
    assert (computed(result), result["mean"].image.tolist()) == (["observe", "mean"], [[0, 7]])


def test_a_large_product_is_written_beside_the_next_step_and_outlasts_its_failure(monkeypatch):
    writers, original = set(), saving.write
    monkeypatch.setattr(product_files, "_BACKGROUND_BYTES", 0)
    monkeypatch.setattr(saving, "write", lambda *given: writers.add(threading.current_thread()) or original(*given))
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setenv("FAIL", "3")
        run("all", threads=2)
    assert writers and threading.main_thread() not in writers
    result = run("all", threads=2)
    assert computed(result) == ["three", "mean"]
    np.testing.assert_array_equal(result["two"].scans[0].signal, 4)


def test_an_error_in_writing_beside_the_next_step_ends_the_run(monkeypatch):
    def fail(layout, path, locations):
        raise UndriftError(f"Cannot write {path}.")

    monkeypatch.setattr(product_files, "_BACKGROUND_BYTES", 0)
    monkeypatch.setattr(saving, "write", fail)
    with pytest.raises(UndriftError, match=r"Cannot write .*01-observe"):
        run("all", threads=2)
