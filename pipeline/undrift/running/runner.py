"""Run a recipe."""

import os
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from undrift.callers import called_from
from undrift.errors import UndriftError, UndriftWarning, UsageError, size_text
from undrift.history import in_recipe
from undrift.loading import load
from undrift.parallel.workspace import Sizes, Workspace, resources, workspace
from undrift.products.product import Product
from undrift.products.timelines import Timelines
from undrift.recipes.recipe import Recipe, Task
from undrift.running.fingerprints import file_digest
from undrift.running.folder import Folder
from undrift.running.outcome import standing
from undrift.running.plan import Job, check_outputs, plan
from undrift.storage.store import ArrayLocations, save
from undrift.verdict import Verdict, verdict_of

_UNDECLARED_BYTES = 3e7  # what a step may use beside the memory that it declares, whatever the size of the data
_BYTES_PER_TIME = 160  # and for each point of a time axis: twenty arrays along it


@called_from("run")
def run(
    recipe: Any,
    inputs: Any = (),
    *,
    output: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    memory: int | str | None = None,
    threads: int | None = None,
    strict: bool = False,
) -> "Run":
    """Run a recipe, and return its products by the names of their steps.

    `recipe` is a path, a shipped name, or the recipe itself as a dict. `inputs` are files and folders, or products,
    which take the reading step's place. `overrides` maps 'NAME.PARAM' to a value. Without an `output` folder no
    file is written, and the steps that only write one are passed over. With `strict`, a failed check raises
    UndriftError, after all outputs are written.
    """
    inputs = [inputs] if isinstance(inputs, str | os.PathLike | Product) else list(inputs)
    job = Run(Recipe(recipe, inputs, overrides), None if output is None else Path(output))
    with in_recipe():
        job.execute(overwrite, memory, threads)
    for entry in standing(job.entries.values()):
        for message in entry["warnings"] if "topic" in entry else ():
            warnings.warn(message, UndriftWarning, stacklevel=2)
    if strict:
        job.require_passed()
    return job


def default_memory() -> int:
    """Half of the machine's memory, or of this process's share where a container or a batch system sets one."""
    total = psutil.virtual_memory().total
    groups = Path("/proc/self/cgroup")
    own = groups.read_text().strip().rpartition(":")[2].lstrip("/") if groups.exists() else ""
    for limit in [Path("/sys/fs/cgroup", group, "memory.max") for group in (Path(own), *Path(own).parents)]:
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            total = min(total, int(text))
    return max(total // 2, min(total, 10**9))


class Run(Mapping[str, Any]):
    """The products of a run, by name. `entries` holds each step's history entry, and `files` the outputs."""

    def __init__(self, recipe: Recipe, output: Path | None) -> None:
        self._recipe, self._folder = recipe, Folder(output) if output else None
        self._jobs = {task.name: Job() for task in recipe.tasks}
        self._live: dict[str, Any] = {}
        self._locations, self._disk_checked = ArrayLocations(), 0
        self.entries: dict[str, dict[str, Any]] = {}
        self.files: list[Path] = []

    def __getitem__(self, name: str) -> Any:
        if name in self._live:
            return self._live[name]
        if not self._folder or not (file := self._jobs[name].file):
            raise KeyError(name)
        with self._recipe.plugins.active():
            return load(self._folder.path / file, self._locations)

    def __iter__(self) -> Iterator[str]:
        return (name for name, job in self._jobs.items() if job.file or name in self._live)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<Run with the products {', '.join(self)}>"

    @property
    def verdict(self) -> Verdict | None:
        """What the recipe's checks found; None if it has none."""
        return verdict_of(self.entries.values())

    def require_passed(self) -> None:
        """Raise UndriftError if a check failed, or if the recipe made none."""
        verdict = self.verdict
        if verdict is None:
            raise UndriftError("The run is strict, but no step of its recipe checks the result. Add one that does.")
        if not verdict.passed:
            raise UndriftError(f"The run is strict, and {verdict.headline}.")

    def execute(self, overwrite: bool, memory: int | str | None, threads: int | None) -> None:
        """Do the work. Under MPI every rank calls this; the first alone plans, and keeps the folder."""
        folder, comm = self._folder, workspace().comm
        if folder and memory is None:
            memory = workspace().memory or default_memory()
        with ExitStack() as stack:
            stack.enter_context(self._recipe.plugins.active())
            space = stack.enter_context(
                resources(threads=threads, memory=memory, scratch=folder.path if folder else None)
            )
            if space.memory is not None and space.memory < space.memory_needed():
                raise UsageError(
                    f"A memory budget of {size_text(space.memory)} is too small: Python and its libraries need "
                    f"{size_text(space.memory_needed())} before any data or map."
                )
            if folder:
                self._jobs = comm.on_root(lambda: self._prepare(folder, stack, overwrite))
                space.before_writing = self._check_disk
            for number, task in enumerate(self._recipe.tasks):
                rest = self._recipe.tasks[number + 1 :]
                space.check_ahead = partial(self._check_memory, rest)
                self._do(task)
                needed = {source for later in rest for source in later.sources}
                self._live = {name: product for name, product in self._live.items() if name in needed or not folder}
            if folder:
                comm.on_root(lambda: self._record(folder, finished=folder.manifest["current"]))

    def _prepare(self, folder: Folder, stack: ExitStack, overwrite: bool) -> dict[str, Job]:
        check_outputs(self._recipe, folder.path)
        try:
            stack.enter_context(folder.locked())
        except OSError as error:
            raise UsageError(f"Cannot write in {folder.path}: {error.strerror}.") from None
        jobs = plan(self._recipe, folder, overwrite)
        for task in self._recipe.tasks:
            if (job := jobs[task.name]).compute:
                folder.manifest["outputs"] |= {str(path): {"key": job.key} for path in task.paths(writes=True)}
                folder.manifest["products"] |= {job.file: job.key} if job.file else {}
        self._record(folder, current=[job.key for job in jobs.values()])
        return jobs

    @staticmethod
    def _record(folder: Folder, **changes: Any) -> None:
        folder.manifest |= changes
        folder.record()

    def _do(self, task: Task) -> None:
        job, hook, first = self._jobs[task.name], self._recipe.plugins.manager.hook, workspace().comm.rank == 0
        if not self._folder and task.step and not task.step.returns and task.paths(writes=True):
            return
        try:
            if job.compute:
                if first:
                    hook.undrift_before_step(name=task.name, parameters=task.parameters)
                self._compute(task, job)
        except BaseException as error:
            error.add_note(f"In the step '{task.name}' ({task.where}).")
            if first:
                hook.undrift_step_failed(name=task.name, error=error)
            raise
        self.entries[task.name] = job.entry | {"reused": not job.compute}
        self.files += [self._folder.path / path for path in task.paths(writes=True)] if self._folder else []
        if first and hook.undrift_after_step.get_hookimpls():
            hook.undrift_after_step(name=task.name, product=self.get(task.name), entry=self.entries[task.name])

    def _compute(self, task: Task, job: Job) -> None:
        start, comm = time.perf_counter(), workspace().comm
        product, job.entry = self._apply(task)
        job.entry |= {"name": task.name, "key": job.key, "inputs": job.inputs}
        if product is None:
            job.file = None
        else:
            workspace().check_ahead(Sizes.of([product]))
            job.entry["summary"] = product.summary()
            job.entry["seconds"] = time.perf_counter() - start
            past = ({k: v for k, v in entry.items() if k != "recipe"} for entry in product.history[:-1])
            self._live[task.name] = product._with(history=(*past, job.entry | {"recipe": self._recipe.text()}))
            if self._folder and job.file:
                self._check_disk(product)
                save(self._live[task.name], self._folder.path / job.file, self._locations)
        job.entry["seconds"] = time.perf_counter() - start
        if folder := self._folder:
            comm.on_root(lambda: self._record_step(folder, task, job))

    def _apply(self, task: Task) -> tuple[Product | None, dict[str, Any]]:
        if task.product is not None:
            entry = {"step": "input", "parameters": {}, "status": {}, "notes": [], "warnings": []}
            return task.product._with(history=(*task.product.history, entry)), entry
        assert task.step is not None
        step, parameters = task.step, dict(task.parameters)
        for name, value in parameters.items():
            if self._folder and (role := step.files(name)) and role.writes and value is not None:
                parameters[name] = self._folder.path / value
        self._live |= {source: self[source] for source in task.sources if source and source in self}
        inputs = [self._live.get(source or "") for source in task.sources]

        def alone() -> tuple[Any, dict[str, Any]]:
            with Workspace(workspace().threads, workspace().memory, workspace().scratch).active():
                return step.apply(inputs, parameters)

        if task.paths(writes=True) and not any(isinstance(product, Timelines) for product in inputs):
            result, entry = workspace().comm.on_root(alone)  # a file is written once, not by every rank
        else:
            result, entry = step.apply(inputs, parameters)
        if not isinstance(result, step.returns or (Product, type(None))) and not (
            result is None and step.may_give_none
        ):
            wanted = " or ".join(kind.__name__ for kind in step.returns) or "a product or None"
            raise UndriftError(f"{step.name} must return {wanted}, but returned {type(result).__name__}.")
        return result, entry

    def _record_step(self, folder: Folder, task: Task, job: Job) -> None:
        for path in task.paths(writes=True):
            if (folder.path / path).is_file():
                folder.manifest["outputs"][str(path)]["digest"] = file_digest(folder.path / path)
        folder.manifest["steps"][job.key] = {"file": job.file, "entry": job.entry}
        if job.file is None:
            folder.manifest["products"] = {file: k for file, k in folder.manifest["products"].items() if k != job.key}
        folder.record()

    def _check_memory(self, tasks: Sequence[Task], sizes: Sizes) -> None:
        """Refuse now a budget that one of these later tasks would, and name one that is enough for them all."""
        needs = {
            task.name: task.step.memory_needed(sizes, task.parameters)
            for task in tasks
            if task.step and task.step.memory and self._jobs[task.name].compute
        }
        if needs and (largest := max(needs.values())):
            name = next(name for name, need in needs.items() if need == largest)
            workspace().check_fits(largest + _UNDECLARED_BYTES + _BYTES_PER_TIME * sizes.times, *sizes.refusal(name))

    def _check_disk(self, data: Any) -> None:
        """Refuse a run whose products will not fit, as soon as the size of its timelines is known."""
        if not isinstance(data, Timelines) or not self._folder or data.size <= self._disk_checked:
            return
        self._disk_checked = data.size
        pending = [t for t in self._recipe.tasks if self._jobs[t.name].compute and t.name not in self.entries]
        signal = sum(scan.signal.nbytes for scan in data.scans)
        arrays = [getattr(scan, name) for scan in data.scans for name in ("ra", "dec", "pixel")]
        fresh = sum(array.nbytes for array in arrays if array is not None and not self._locations.find(array))
        needed = fresh + signal * sum(task.gives((Timelines,)) for task in pending)
        if 2 * signal + fresh > workspace().spare_memory() * workspace().comm.size:
            needed += signal + fresh  # scratch files
        if needed > (free := shutil.disk_usage(self._folder.path).free):
            raise UndriftError(
                f"This run needs about {size_text(needed)} of disk in {self._folder.path}, which has "
                f"{size_text(free)} free. Free some, or choose another output folder."
            )
