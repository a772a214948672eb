"""The work of `undrift run`: one run, or several."""

import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from undrift.cli.display import Watcher, say, show_entries, show_table
from undrift.cli.failure import FAILED, INTERRUPTED, Exit, each_line_once, reported
from undrift.cli.processes import in_processes, share_machine
from undrift.cli.settings import Variant, variants
from undrift.errors import UndriftWarning, UsageError, counted, size_text
from undrift.parallel.comm import Comm
from undrift.parallel.machine import default_memory, default_threads, keep_freed_memory, own_cores
from undrift.parallel.workspace import Workspace, parse_memory
from undrift.plugins import plugins
from undrift.running.disk import Keep
from undrift.running.folder import Folder
from undrift.running.outputs import guarding
from undrift.running.result import Run
from undrift.running.runner import Runner
from undrift.storage.atomic import writing

_AMPLE_BYTES_PER_THREAD = 1.5e9  # a budget in which the memory that malloc keeps does not matter
_LOG = "undrift.log"


@dataclass(frozen=True)
class Options:
    """The options of the command."""

    output: Path
    settings: Sequence[str]
    sweeps: Sequence[str]
    table: Path | None
    jobs: int | None
    overwrite: bool
    recompute: Sequence[str]
    keep: Keep
    memory: int | str | None
    threads: int | None
    mpi: bool
    strict: bool
    debug: bool


Outcome = tuple[int, Run | str]
"""The exit status, and the run or else what ended it."""


def run_command(recipe: str, inputs: Sequence[Path], options: Options) -> None:
    """Do every run that the options ask for. One that fails does not stop the rest."""
    with reported():
        comm, neighbours = _join_mpi() if options.mpi else (Comm(), [own_cores()])
    with reported(comm, options.debug, inputs):
        asked = variants(recipe, inputs, options.settings, options.sweeps, options.table)
        _load_plugins()
        if options.jobs and (options.mpi or not asked[0].folder):
            raise UsageError("--jobs runs several rows of --table or values of --each at once, and without --mpi.")
        if (options.jobs or options.table) and not options.mpi:
            jobs, threads, memory = share_machine(len(asked), options.jobs, options.threads, options.memory)
        else:
            jobs, threads = 0, options.threads or default_threads(neighbours)
            memory = parse_memory(
                options.memory or max(default_memory() // len(neighbours), 2 * Workspace(threads).memory_needed())
            )
        options = replace(options, jobs=jobs, threads=threads, memory=memory)
        outcomes = _run_several(asked, options, comm) if asked[0].folder else []
    if status := max(status for status, _ in outcomes or [_run(asked[0], options, comm)]):
        sys.exit(status)


@cache
def _load_plugins() -> None:
    """Keep the libraries' objects out of the searches for garbage, which would take a second of a run.

    It is done once in a process, since whatever garbage there is at the time is kept for good.
    """
    gc.disable()
    try:
        plugins()
    finally:
        gc.freeze()
        gc.enable()


def _run(variant: Variant, options: Options, comm: Comm | None = None) -> Outcome:
    space = Workspace(options.threads or 1, comm=comm or Comm())
    speaks, folder, result = space.comm.rank == 0, options.output / variant.folder, None
    if parse_memory(options.memory or 1) > _AMPLE_BYTES_PER_THREAD * space.threads:
        keep_freed_memory()
    try:
        with reported(space.comm, options.debug, variant.inputs), space.active():
            recipe, watcher = variant.checked(), Watcher()
            if speaks:
                recipe.plugins = recipe.plugins.copy()
                recipe.plugins.manager.register(watcher)
                space.progress, space.announce = watcher.progress, watcher.announce
            warnings.simplefilter("ignore", UndriftWarning)  # the summary has them
            runner = Runner(recipe, folder)
            recompute = True if "" in options.recompute else options.recompute
            try:
                with watcher.bars if speaks else nullcontext():
                    runner.execute(options.overwrite, options.memory, None, recompute=recompute, keep=options.keep)
            finally:
                if speaks and runner.entries:
                    show_entries(runner.entries.values(), runner.standing())
            result = runner.result
            if speaks:
                _say_written(result.files)
                say(f"The steps' products are in {folder / 'steps'}.")
            if options.strict:
                result.require_passed()
    except Exit as stop:
        if stop.status == INTERRUPTED:
            raise
        return stop.status, stop.message if result is None else result
    return 0, result


def _run_several(asked: list[Variant], options: Options, comm: Comm) -> list[Outcome]:
    """Check them all, do the sound ones, and have the plugins sum them up."""
    outcomes: dict[str, Outcome] = {}
    for variant in asked:
        try:
            variant.checked()
        except UsageError as error:
            outcomes[variant.folder] = FAILED, str(error)
    if outcomes and (not options.table or len(outcomes) == len(asked)):
        raise UsageError(each_line_once(fault for _, fault in outcomes.values()))
    folder, speaks = Folder(options.output), comm.rank == 0
    with folder.locked() if speaks else nullcontext():
        if speaks:
            with folder.editing():  # once it has a manifest, the folder is never taken for input
                for name, (_, fault) in outcomes.items():
                    say(f"{name} cannot run: {fault}", "red", stderr=True)
        outcomes |= _outcomes([variant for variant in asked if variant.folder not in outcomes], options, comm)
        if speaks:
            _sum_up(folder, {variant.folder: outcomes[variant.folder][1] for variant in asked}, options.overwrite)
    return list(outcomes.values())


def _outcomes(asked: list[Variant], options: Options, comm: Comm) -> Iterator[tuple[str, Outcome]]:
    if not options.jobs:
        for variant in asked:
            if comm.rank == 0:
                say(f"\n{options.output / variant.folder}", "bold")
            yield variant.folder, _run(variant, options, comm)
        return
    share = f"{counted(options.threads or 1, 'thread')} and {size_text(parse_memory(options.memory or 1))}"
    say(f"{counted(len(asked), 'run')}, {options.jobs} at once, each with {share}. Each writes its own {_LOG}.")
    work = {variant.folder: partial(_run, variant, options) for variant in asked}
    finished = in_processes(work, options.jobs, lambda name: options.output / name / _LOG)
    for number, (name, outcome) in enumerate(finished, 1):
        status, run = (FAILED, outcome) if isinstance(outcome, str) else outcome
        say(f"{number} of {len(asked)}, {name}: {_in_a_line(run)}")
        yield name, (status, run)


def _in_a_line(run: Run | str) -> str:
    if isinstance(run, str):
        return f"error: {run.splitlines()[0]}"
    reused = " (reused)" if all(entry["reused"] for entry in run.entries.values()) else ""
    return (run.verdict.headline if run.verdict else "done") + reused


def _sum_up(folder: Folder, runs: dict[str, Run | str], overwrite: bool) -> None:
    summary = plugins().manager.hook.undrift_sum_up(folder=folder.path, runs=runs)
    rows, files = summary or ([{"name": name, "outcome": _in_a_line(run)} for name, run in runs.items()], {})
    say("")
    show_table(list(rows[0]), [list(row.values()) for row in rows])
    with guarding(folder, list(map(Path, files)), "summary", overwrite):
        for name, text in files.items():
            with writing(folder.path / name) as partial_file:
                partial_file.write_text(text, encoding="utf-8", errors="replace")
    _say_written([folder.path / name for name in files])


def _say_written(paths: Sequence[Path]) -> None:
    for path in paths:
        say(f"wrote {path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path}")


def _join_mpi() -> tuple[Comm, list[set[int]]]:
    """The comm of all ranks, and the cores of each one on this machine."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise UsageError(f"--mpi needs mpi4py and an MPI library ({reason}). Install undrift's extra 'mpi'.") from None
    neighbours = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).allgather(own_cores())
    return Comm(MPI.COMM_WORLD, len(neighbours) == MPI.COMM_WORLD.size), neighbours
