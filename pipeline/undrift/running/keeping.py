"""Keep a run's products in its folder: all of them, or just the checkpoints that resuming needs.

A checkpoint holds the signal and the flags of one step's timelines, and replaces the checkpoint before it. Their other
arrays seldom change, so it links to them. Those that reading and projecting gave are not written at all: a resumed run
does these steps again, and the checkpoint's checksums confirm that they give the same.
"""

import shutil
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

from undrift.errors import UndriftError, UndriftWarning, size_text
from undrift.loading import load
from undrift.parallel.threads import in_background
from undrift.parallel.workspace import workspace
from undrift.products.product import Product
from undrift.products.timelines import Timelines
from undrift.recipes.recipe import Recipe, Task
from undrift.running.folder import CHECKPOINT_PREFIX, Folder
from undrift.running.plan import Job
from undrift.storage import saving
from undrift.storage.locations import ArrayLocations, Location

Keep = Literal["auto", "all", "checkpoints"]

_POINTING = ("ra", "dec", "pixel")
_BACKGROUND_BYTES = 2e7  # a smaller product is written before the next step could gain from starting
_SECONDS_PER_BYTE = 2e-8  # of work that earns a checkpoint: ten times what writing takes at 500 MB/s


@dataclass(frozen=True)
class _Arrays(Product):
    """Arrays that a costly step has made and that outlive several checkpoints, such as new pixels or a fitted drift."""

    kind = "checkpoint_arrays"
    scans: list[dict[str, Any]]
    others: list[Any]


class Keeper:
    """Stores and fetches the products of a run's tasks. Under MPI every rank calls each method."""

    def __init__(self, recipe: Recipe, folder: Folder, jobs: dict[str, Job], keep: Keep) -> None:
        self._tasks = {task.name: task for task in recipe.tasks}
        self._folder = folder
        self._jobs = jobs
        self._keep = keep
        self._products = ArrayLocations()
        self._lasting = ArrayLocations(ignored=("signal", "flags"))  # what checkpoints link to; products never do
        self._writing: Future[None] | None = None
        self._unsaved = [name for name, job in jobs.items() if job.compute]
        self._samples_checked = 0
        self._last_checkpoint = time.monotonic()

    def load(self, name: str) -> Any:
        """The product of a task that is `stored`."""
        self.wait()
        return load(self._folder.path / str(self._jobs[name].file), self._products)

    def resume(self, name: str, products: dict[str, Any]) -> Any:
        """The timelines in a task's checkpoint. `products` has those of the tasks that it needs."""
        job = self._jobs[name]
        assert job.checkpoint is not None
        for needed in job.checkpoint["needs"]:
            self._leave_out(needed, products[needed])
        try:
            return load(self._folder.path / job.checkpoint["file"], self._lasting)
        except UndriftError as error:
            if workspace().comm.rank == 0:
                self._folder.delete_products([job.checkpoint["file"]])
            raise UndriftError(f"{error}\nThe same command will compute its steps again.") from None

    def store(self, task: Task, product: Product | None, sources: list[Any], record: dict[str, Any]) -> None:
        """Keep a task's product, and then put its `record` in the manifest. `sources` are the task's inputs."""
        job = self._jobs[task.name]
        self.wait()
        self.check_disk(product)
        self._unsaved.remove(task.name)
        finish = partial(self._record, job, record)
        if product is None or job.stored:
            workspace().comm.on_root(finish)
        elif self._keep == "checkpoints" and isinstance(product, Timelines) and not self._is_final(task):
            self._checkpoint(task, product, sources, finish)
        else:
            self._save(job, product, finish)

    def wait(self) -> None:
        """Finish the product that is being written beside a later step, and raise its error if it had one."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def _save(self, job: Job, product: Product, finish: Callable[[], None]) -> None:
        space = workspace()
        layout = self._layout(job, product)

        def save() -> None:
            saving.write(layout, self._folder.path / str(job.file), self._products)
            job.stored = True
            space.comm.on_root(finish)

        size = sum(array.nbytes for array in layout.arrays.values() if not self._products.knows(array))
        if size > _BACKGROUND_BYTES and space.threads > 1 and space.comm.size == 1:
            self._writing = in_background(save)
        else:
            save()

    @staticmethod
    def _layout(job: Job, product: Product) -> saving.Layout:
        layout = saving.layout_of(product)
        if layout.warning:
            job.entry["warnings"].append(layout.warning)
            warnings.warn(layout.warning, UndriftWarning, stacklevel=2)
        return layout

    def _record(self, job: Job, record: dict[str, Any]) -> None:
        with self._folder.editing() as manifest:
            manifest["steps"][job.key] = record | {"file": job.file, "checkpoint": job.checkpoint}
            if job.file and job.stored:
                self._folder.record_product(job.file, job.key)
            else:
                for file in [file for file, key in manifest["products"].items() if key == job.key]:
                    if not (self._folder.path / file).exists():
                        del manifest["products"][file]

    def _consumers(self, task: Task) -> list[Task]:
        return [later for later in self._tasks.values() if task.name in later.sources]

    def _is_final(self, task: Task) -> bool:
        """Whether the task's product is a result of the run, and not a stage on the way to another."""
        return not any(later.gives((Product,)) for later in self._consumers(task))

    def _checkpoint(self, task: Task, data: Timelines, sources: list[Any], finish: Callable[[], None]) -> None:
        comm = workspace().comm
        inputs = [source for source in sources if isinstance(source, Timelines)]
        if not inputs or (_has_pixels(data) and not any(map(_has_pixels, inputs))):
            self._leave_out(task.name, data)
            self._last_checkpoint = time.monotonic()
            comm.on_root(finish)
        elif any(comm.allgather(self._is_due(task, data))):
            self._write_checkpoint(task, data)
            comm.on_root(finish)
            comm.on_root(self._delete_old_checkpoints)
            self._last_checkpoint = time.monotonic()
        else:
            comm.on_root(finish)

    def _is_due(self, task: Task, data: Timelines) -> bool:
        arrays = [array for scan in data.scans for array in (scan.signal, scan.flags)]
        if any(getattr(array, "in_scratch", False) for array in arrays):
            return True  # they take the disk already
        if any(not later.gives((Timelines,)) for later in self._consumers(task)):
            return True  # a map is made of them, and is what one tries again with other parameters
        return time.monotonic() - self._last_checkpoint > _SECONDS_PER_BYTE * sum(array.nbytes for array in arrays)

    def _new_arrays(self, layout: saving.Layout) -> dict[str, Any]:
        """The arrays that a checkpoint could link to, and cannot yet."""
        arrays = layout.arrays.items()
        return {name: each for name, each in arrays if self._lasting.takes(each, name) and not self._lasting.find(each)}

    def _leave_out(self, name: str, data: Timelines) -> None:
        """Have checkpoints link to the task's product for its arrays, whether or not that product is written."""
        file = Path(str(self._jobs[name].file)).name
        for dataset, array in self._new_arrays(saving.layout_of(data)).items():
            self._lasting.add(array, Location(file, dataset, saving.checksums_of(dataset, array)))

    def _write_checkpoint(self, task: Task, data: Timelines) -> None:
        job = self._jobs[task.name]
        stem = CHECKPOINT_PREFIX + Path(str(job.file)).stem
        layout = self._layout(job, data)
        new = self._new_arrays(layout)
        # The scans' large arrays get a file apart, so that a small one which lasts does not keep them on the disk.
        large = [
            {key: new.pop(f"/scans/{index}/{key}") for key in (*_POINTING, "weights") if f"/scans/{index}/{key}" in new}
            for index in range(len(data.scans))
        ]
        for suffix, arrays in [("samples", _Arrays(large, [])), ("arrays", _Arrays([], list(new.values())))]:
            if any(arrays.scans) or arrays.others:
                self._write(job, saving.layout_of(arrays._with(history=data.history[-1:])), f"{stem}-{suffix}.h5")
        self._write(job, layout, f"{stem}.h5")
        locations = filter(None, map(self._lasting.find, layout.arrays.values()))
        linked = {f"steps/{location.file}" for location in locations}
        job.checkpoint = {
            "file": f"{stem}.h5",
            "holders": sorted(name for name in linked if name.startswith(CHECKPOINT_PREFIX)),
            "needs": [name for name, other in self._jobs.items() if other.file in linked],
        }

    def _write(self, job: Job, layout: saving.Layout, file: str) -> None:
        def claim() -> None:
            with self._folder.editing() as manifest:
                manifest["products"][file] = job.key

        comm = workspace().comm
        comm.on_root(claim)
        saving.write(layout, self._folder.path / file, self._lasting, consume=True)
        comm.on_root(partial(self._folder.record_product, file, job.key))

    def _delete_old_checkpoints(self) -> None:
        """Keep those from which the tasks that are still to be computed would resume."""
        pending = [source for name in self._unsaved for source in self._tasks[name].sources]
        kept: set[str] = set()
        for name in pending:
            if name is None or name in self._unsaved or self._jobs[name].stored:
                continue
            if checkpoint := self._jobs[name].checkpoint:
                kept |= {checkpoint["file"], *checkpoint["holders"]}
            else:
                pending += [source for source in self._tasks[name].sources if source not in pending]
        self._folder.delete_products(set(self._folder.checkpoints()) - kept)

    def check_disk(self, data: Any) -> None:
        """As soon as the size of the timelines is known: keep less if the disk is short, or refuse the run."""
        if not isinstance(data, Timelines) or data.size <= self._samples_checked:
            return
        self._samples_checked = data.size
        free = workspace().comm.on_root(lambda: shutil.disk_usage(self._folder.path).free)
        for_all, for_checkpoints = self._disk_needed(data)
        for_checkpoints -= workspace().comm.on_root(self._checkpoint_bytes)  # the next one replaces them
        if self._keep == "auto" and for_checkpoints <= free < for_all:
            self._keep = "checkpoints"
            self._jobs[self._unsaved[0]].notes.append(
                f"Keeping every step's timelines would take about {size_text(for_all)} of disk, and "
                f"{size_text(free)} is free. This run keeps only checkpoints to resume from."
            )
        needed = {"all": for_all, "checkpoints": for_checkpoints, "auto": min(for_all, for_checkpoints)}[self._keep]
        if needed > free:
            raise UndriftError(
                f"This run needs about {size_text(needed)} of disk in {self._folder.path}, which has "
                f"{size_text(free)} free. Free some, or choose another output folder."
            )

    def _checkpoint_bytes(self) -> int:
        paths = [self._folder.path / file for file in self._folder.checkpoints()]
        return sum(path.stat().st_size for path in paths if path.is_file())

    def _disk_needed(self, data: Timelines) -> tuple[int, int]:
        """The bytes that the rest of the run needs to keep all its products, and to keep checkpoints."""
        space = workspace()
        signal = sum(scan.signal.nbytes for scan in data.scans)
        pointing = sum(array.nbytes for array in _pointing_arrays(data) if not self._products.knows(array))
        pending = [self._tasks[name] for name in self._unsaved if self._tasks[name].gives((Timelines,))]
        for_all = pointing + signal * len(pending)
        checkpoint = signal + 2 * data.size
        for_checkpoints = 2 * checkpoint + pointing * any(map(self._is_final, pending))
        if 2 * signal + pointing > space.spare_memory() * space.comm.size:  # so there are scratch files
            for_all += signal + pointing
            for_checkpoints += pointing + 4 * data.size * (not _has_pixels(data))
        return for_all, for_checkpoints


def _has_pixels(data: Timelines) -> bool:
    return all(scan.pixel is not None for scan in data.scans)


def _pointing_arrays(data: Timelines) -> list[Any]:
    return [getattr(scan, name) for scan in data.scans for name in _POINTING if getattr(scan, name) is not None]
