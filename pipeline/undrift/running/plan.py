"""Decide, before any work, which steps to compute and which to reuse, and whether the outputs can be written."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from undrift.errors import UndriftError, UsageError
from undrift.files import MANIFEST, files_in
from undrift.history import plain, to_json, versions_of
from undrift.loading import load
from undrift.plugins import BUILT_IN_KINDS
from undrift.recipes.recipe import Recipe, Task
from undrift.running.fingerprints import code_digest, digest, input_digest
from undrift.running.folder import Folder


@dataclass
class Job:
    """What a run does about one task."""

    key: str = ""
    """The fingerprint of the task's inputs, parameters and code."""
    file: str | None = None
    """Where its product is, or will be, relative to the output folder."""
    inputs: dict[str, str] = field(default_factory=dict)
    entry: dict[str, Any] = field(default_factory=dict)
    compute: bool = True


def check_outputs(recipe: Recipe, folder: Path) -> None:
    """Refuse outputs that cannot be written, that clash, or that are inputs."""
    faults = []
    given = [path for task in recipe.tasks for path in task.paths(writes=False)]
    if any(path.is_dir() and folder.exists() and path.samefile(folder) for path in given):
        faults.append(f"The output folder {folder} is also an input. Choose another.")
    inputs = {(status.st_dev, status.st_ino) for status in map(os.stat, files_in(given))}
    targets = [("", folder / MANIFEST), ("", folder / "steps" / "product.h5")]
    targets += [(f"{task.where}: ", folder / path) for task in recipe.tasks for path in task.paths(writes=True)]
    seen = set()
    for where, path in targets:
        parent = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            problem = "cannot be written to" if parent.is_dir() else "is not a folder"
            faults.append(f"{where}Cannot write in {path.parent if where else folder}: {parent} {problem}.")
        elif path.is_dir():
            faults.append(f"{where}Cannot write {path}: it is a folder.")
        elif path.exists() and (path.stat().st_dev, path.stat().st_ino) in inputs:
            faults.append(f"{where}The output {path} is also an input. Choose another name or folder.")
        elif path.resolve() in seen:
            faults.append(f"{where}Two steps write {path}. Give one another path.")
        seen.add(path.resolve())
    if faults:
        raise UsageError("\n".join(dict.fromkeys(faults)))


def plan(recipe: Recipe, folder: Folder, overwrite: bool) -> dict[str, Job]:
    """A job for each task. Only what a missing result depends on is computed."""
    jobs: dict[str, Job] = {}
    code: dict[Path, str] = {}
    for number, task in enumerate(recipe.tasks, 1):
        job = jobs[task.name] = Job()
        job.inputs = {str(path): input_digest(path, folder.manifest["inputs"]) for path in task.paths(writes=False)}
        sources = [jobs[source].key if source else None for source in task.sources]
        job.key = digest([task.name, sources, _own_part(task, job, recipe, code)])[:16]
        if done := folder.manifest["steps"].get(job.key):
            job.file, job.entry = done["file"], done["entry"]
        job.compute = not done or not all(folder.holds_output(path, job.key) for path in task.paths(writes=True))
        job.file = job.file if done else f"steps/{number:02d}-{task.name}-{job.key[:10]}.h5"
    wanted = {name for name, job in jobs.items() if job.file}
    wanted -= {source for task in recipe.tasks for source in task.sources if jobs[task.name].file}
    for task in reversed(recipe.tasks):
        job = jobs[task.name]
        if job.file and not job.compute and not _opens(folder.path / job.file):
            dropped = job.file not in folder.manifest["products"]
            job.compute = task.name in wanted or not dropped
            job.file = job.file if job.compute else None
        if job.compute:
            wanted.update(filter(None, task.sources))
    if not overwrite:
        _refuse_to_replace(recipe, folder, jobs)
    return jobs


def _own_part(task: Task, job: Job, recipe: Recipe, code: dict[Path, str]) -> Any:
    if task.step is None or task.product is not None:
        return task.product
    functions = [task.step.function, plan]
    functions += [other.read for other in task.step.passes_on_to()]
    text = to_json(plain(task.parameters))
    for kind in recipe.plugins.offers.keys() - BUILT_IN_KINDS.keys():
        functions += [thing for name, _, thing in recipe.plugins.everything(kind) if f'"{name}"' in text]
    values = {"": task.step.depends_on(task.parameters)} if task.step.depends_on else {}
    # An input counts by its content, not by where it is.
    values |= {
        name: [job.inputs.get(str(item), item) for item in (value if isinstance(value, list) else [value])]
        for name, value in task.parameters.items()
    }
    return task.step.name, values, [code_digest(function, code) for function in functions], versions_of("undrift")


def _opens(path: Path) -> bool:
    try:
        load(path)
    except UndriftError:
        return False
    return True


def _refuse_to_replace(recipe: Recipe, folder: Folder, jobs: dict[str, Job]) -> None:
    replaced = [
        str(folder.path / path)
        for task in recipe.tasks
        for path in task.paths(writes=True)
        if jobs[task.name].compute and not folder.may_write(path, jobs[task.name].key)
    ]
    keys = [job.key for job in jobs.values()]
    if replaced or (set(folder.manifest["finished"]) - set(keys) and keys != folder.manifest["current"]):
        raise UsageError(
            f"{folder.path} holds a different result{': ' * bool(replaced)}{', '.join(replaced)}. Give --overwrite "
            "to replace it (unchanged steps are still reused), or choose another folder."
        )
