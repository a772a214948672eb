"""The commands of `undrift`."""

import inspect
import json
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from undrift.cli.display import Watcher, say, show_entries, show_table
from undrift.cli.failure import reported
from undrift.errors import UndriftWarning, UsageError, size_text
from undrift.files import decode_text
from undrift.loading import load
from undrift.parallel.comm import Comm
from undrift.parallel.workspace import Workspace, default_threads, parse_memory
from undrift.plugins import Plugins, plugins
from undrift.recipes.recipe import Recipe
from undrift.recipes.schema import parameter_rows, products_of, recipe_schema, summary_of
from undrift.recipes.source import read_recipe, stored_recipe
from undrift.recipes.yaml_text import Node, parse
from undrift.running.folder import clean as clean_folder
from undrift.running.plan import check_outputs
from undrift.running.runner import Run, default_memory

_PATH = click.Path(path_type=Path, readable=False)
_SET = click.option("--set", "settings", multiple=True, metavar="NAME.PARAM=VALUE", help="Change a step's parameter.")
_WITH = click.option("--recipe", metavar="RECIPE", help="Include the plugins of this recipe.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="undrift")
def main() -> None:
    """Remove slow drifts from scans, and make maps. Try: undrift run demo -o out"""


def _overrides(settings: tuple[str, ...]) -> dict[str, Node]:
    overrides = {}
    for setting in settings:
        target, equals, text = setting.partition("=")
        if not equals:
            raise UsageError(f"--set {setting}: write it as NAME.PARAM=VALUE.")
        where = f"--set {target}"
        structured = text.lstrip()[:1] in ("[", "{", "'", '"')
        overrides[target.strip()] = (
            parse(text, where, [], lines=False) if structured else Node(text.strip(), where, True)
        )
    return overrides


def _join_mpi() -> tuple[Comm, int]:
    """The comm of all ranks, and how many of them share this machine."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise UsageError(f"--mpi needs mpi4py and an MPI library ({reason}). Install undrift's extra 'mpi'.") from None
    return Comm(MPI.COMM_WORLD), MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size


@main.command()
@click.argument("recipe")
@click.argument("inputs", nargs=-1, type=_PATH, metavar="[INPUT]...")
@click.option("-o", "--output", type=_PATH, default="out", show_default=True, metavar="DIR", help="The output folder.")
@_SET
@click.option("--overwrite", is_flag=True, help="Replace a different result in DIR.")
@click.option("--memory", metavar="SIZE", help="Most memory for each process, like 2GB.  [default: half the machine's]")
@click.option("--threads", type=click.IntRange(1), metavar="N", help="Threads for each process.  [default: all cores]")
@click.option("--mpi", is_flag=True, help="Share the timelines among the ranks of mpiexec.")
@click.option("--strict", is_flag=True, help="Exit with 1 if a check of the result fails. Outputs are still written.")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def run(recipe: str, inputs: tuple[Path, ...], output: Path, settings: tuple[str, ...], **options: Any) -> None:
    """Run RECIPE, a file or a shipped name, on the INPUT files and folders.

    Steps that an earlier run into DIR has done are reused.
    """
    with reported():
        comm, neighbours = _join_mpi() if options["mpi"] else (Comm(), 1)
    space = Workspace(options["threads"] or max(1, default_threads() // neighbours), comm=comm)
    with reported(comm, options["debug"]), space.active():
        memory = parse_memory(options["memory"] or max(default_memory() // neighbours, 2 * space.memory_needed()))
        checked, watcher = Recipe(recipe, inputs, _overrides(settings)), Watcher()
        if comm.rank == 0:
            checked.plugins = checked.plugins.copy()
            checked.plugins.manager.register(watcher)
            space.progress = watcher.progress
        warnings.simplefilter("ignore", UndriftWarning)  # the summary has them
        job = Run(checked, output)
        try:
            with watcher.bars if comm.rank == 0 else nullcontext():
                job.execute(options["overwrite"], memory, None)
        finally:
            if comm.rank == 0 and job.entries:
                show_entries(job.entries.values())
        if comm.rank == 0:
            for path in job.files:
                say(f"wrote {path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path}")
            say(f"The steps' products are in {output / 'steps'}.")
        if options["strict"]:
            job.require_passed()


@main.command()
@click.argument("recipe")
@click.argument("inputs", nargs=-1, type=_PATH, metavar="[INPUT]...")
@click.option("-o", "--output", type=_PATH, metavar="DIR", help="Also check that this folder can take the outputs.")
@_SET
def check(recipe: str, inputs: tuple[Path, ...], output: Path | None, settings: tuple[str, ...]) -> None:
    """Check RECIPE without reading any data."""
    with reported():
        checked = Recipe(recipe, inputs or None, _overrides(settings))
        if output:
            with checked.plugins.active():
                check_outputs(checked, output)
        say(f"{recipe} is sound: {', '.join(task.name for task in checked.tasks)}.")


def _plugins(recipe: str | None) -> Plugins:
    return Recipe(recipe, None).plugins if recipe else plugins()


@main.command()
@click.argument("name", required=False)
@_WITH
def steps(name: str | None, recipe: str | None) -> None:
    """List the steps, or show the parameters of the step NAME."""
    with reported():
        known = _plugins(recipe)
        if name is None:
            rows = [(name, origin, summary_of(step)) for name, origin, step in known.everything("steps")]
            show_table(("step", "from", "what it does"), sorted(rows))
            return
        step = known.find("steps", name)
        say(f"{name}: {products_of(step)}, from {next(iter(known.offers['steps'][name]))}", "bold")
        say(f"\n{inspect.getdoc(step.function) or ''}\n")
        if step.parameters:
            with known.active():
                show_table(("parameter", "type or unit", "default", "meaning"), parameter_rows(step))


@main.command()
@click.argument("name", required=False)
def recipes(name: str | None) -> None:
    """List the shipped recipes, or print the recipe NAME to start from."""
    with reported():
        if name:
            click.echo(decode_text(plugins().find("recipes", name).read_bytes())[0], nl=False)
            return
        found = [(name, read_recipe(path, [])[0].value()) for name, _, path in plugins().everything("recipes")]
        show_table(("recipe", "what it does"), sorted((name, str(tree.get("description", ""))) for name, tree in found))


@main.command()
@_WITH
def schema(recipe: str | None) -> None:
    """Print a JSON Schema of recipes, for completion in editors."""
    with reported():
        click.echo(json.dumps(recipe_schema(_plugins(recipe)), indent=1))


@main.command()
@click.argument("file", type=_PATH)
@click.option("--recipe", is_flag=True, help="Print only the recipe that made it.")
def info(file: Path, recipe: bool) -> None:
    """Describe the product in FILE, and the steps that made it."""
    with reported():
        if not file.exists():
            raise UsageError(f"{file} does not exist.")
        if recipe:
            click.echo(stored_recipe(file), nl=False)
            return
        product = load(file)
        say(f"{file}: {product.kind}\n{product!r}")
        for part in (*getattr(product, "scans", ()), *getattr(product, "drifts", ())):
            say(f"  {part!r}")
        if product.history:
            show_entries(product.history)
        for entry in product.history:
            values = ", ".join(f"{key}={value}" for key, value in entry["parameters"].items() if value is not None)
            say(f"{entry['step']}({values})", "dim")


@main.command()
@click.argument("folder", type=_PATH, metavar="DIR")
@click.option("--intermediate", is_flag=True, help="Also drop the latest run's products, but for its last.")
def clean(folder: Path, intermediate: bool) -> None:
    """Delete the products in DIR/steps that the latest run has no use for."""
    with reported():
        dropped = clean_folder(folder, intermediate)
        say(f"Dropped {len(dropped)} products, {size_text(sum(dropped.values()))}.")
