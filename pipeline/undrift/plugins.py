"""Find plugins, and what they offer."""

import importlib
import inspect
import sys
import traceback
import types
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import pluggy

from undrift import hooks
from undrift.errors import UndriftError, UndriftWarning, UsageError, suggest
from undrift.products import handover
from undrift.products.boresight import Boresight
from undrift.products.grid import Grid
from undrift.products.product import Product
from undrift.products.skymap import SkyMap
from undrift.products.timelines import Timelines
from undrift.steps import Step

BUILT_IN_KINDS = {
    "steps": "step",
    "readers": "reader",
    "products": "product",
    "recipes": "recipe",
    "product_methods": "product method",
}


class _UnknownHook(Exception):
    pass


class Plugins:
    """A set of plugins. `offers[kind][name]` maps the origin of each offer to the thing offered."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("undrift")
        self.manager.add_hookspecs(hooks)
        self.nouns = dict(BUILT_IN_KINDS)
        self.offers: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in self.nouns}
        self.problems: list[str] = []
        self.members: dict[str, Any] = {}
        self._giving_way: dict[tuple[str, str, str], Any] = {}  # by kind, name and origin
        for kind in (Timelines, SkyMap, Grid, Boresight):
            self.offers["products"][kind.kind] = {"undrift": kind}

    def add(self, origin: str, load: Callable[[], Any]) -> str | None:
        """Load and register a plugin. A broken one is left out, and what is wrong with it is returned."""
        plugin = None
        try:
            plugin = load()
            if self.manager.is_registered(plugin):
                return None
            self.manager.register(plugin, origin)
            self._add_kinds(plugin)
            self._check_hook_names(plugin)
            offered = list(self._offered_by(plugin))
        except (Exception, SystemExit) as error:
            if plugin is not None and self.manager.is_registered(plugin):
                self.manager.unregister(plugin)
            reason = str(error) if isinstance(error, _UnknownHook) else describe_error(error)
            self.problems.append(f"The plugin {origin} cannot be used: {reason}")
            return self.problems[-1]
        self.members[origin] = plugin
        for kind, name, thing in offered:
            if any(self._results(plugin, "undrift_gives_way", kind=kind, name=name)):
                self._giving_way[kind, name, origin] = thing
            self._add_offer(kind, name, origin, thing)
        return None

    def _add_offer(self, kind: str, name: str, origin: str, thing: Any) -> None:
        rivals = self.offers[kind].get(name, {})
        if thing in rivals.values():
            return
        rivals = rivals | {origin: thing}
        staying = {each: rivals[each] for each in rivals if (kind, name, each) not in self._giving_way}
        self.offers[kind][name] = staying or rivals
        if len(staying or rivals) > 1:
            self.problems.append(_clash(name, self.offers[kind][name]))

    def _results(self, plugin: Any, hook: str, **arguments: Any) -> list[Any]:
        """What one plugin returns from a hook."""
        implementations = [each for each in getattr(self.manager.hook, hook).get_hookimpls() if each.plugin is plugin]
        return [each.function(*(arguments[name] for name in each.argnames)) for each in implementations]

    def _add_kinds(self, plugin: Any) -> None:
        for kinds in self._results(plugin, "undrift_offer_kinds"):
            for kind in kinds.keys() - self.nouns.keys():
                specification = {f"undrift_{kind}": hooks.hookspec(lambda: None)}
                self.manager.add_hookspecs(type("Hooks", (), specification))
                self.nouns[kind] = kinds[kind]
                self.offers[kind] = {}

    def _check_hook_names(self, plugin: Any) -> None:
        known = [name for name, hook in vars(self.manager.hook).items() if hook.has_spec()]
        for name in dir(plugin):
            options = self.manager.parse_hookimpl_opts(plugin, name)
            if options is not None and not options.get("optionalhook"):
                hook = options.get("specname") or name
                if hook not in known:
                    raise _UnknownHook(f"'{hook}' is not a hook. {suggest(hook, known)}")

    def _offered_by(self, plugin: Any) -> Iterator[tuple[str, str, Any]]:
        """(kind, name, thing) for what stands at the plugin's top level, and for what its hooks return."""
        for kind in self.nouns:
            top_level = [thing for thing in getattr(plugin, "__dict__", {}).values() if _kind_of(thing) == kind]
            for offered in [top_level, *self._results(plugin, f"undrift_{kind}")]:
                if isinstance(offered, Mapping):
                    yield from ((kind, name, thing) for name, thing in offered.items())
                    continue
                for thing in offered:
                    if kind == "recipes":
                        yield kind, Path(thing).stem, Path(thing)
                    elif _kind_of(thing) != kind:
                        raise TypeError(f"undrift_{kind} gave {thing!r}, which is not one of undrift's {kind}.")
                    else:
                        yield kind, thing.kind if kind == "products" else thing.name, thing

    def find(self, kind: str, name: str, origin: str = "") -> Any:
        """The one offer of that kind and name. For the plugin `origin`, its own offer gives way to none."""
        if (kind, name, origin) in self._giving_way:
            return self._giving_way[kind, name, origin]
        if not (rivals := self.offers[kind].get(name)):
            raise UsageError(f"There is no {self.nouns[kind]} '{name}'. {suggest(name, self.offers[kind])}")
        if len(rivals) > 1:
            raise UsageError(_clash(name, rivals))
        return next(iter(rivals.values()))

    def everything(self, kind: str) -> list[tuple[str, str, Any]]:
        """(name, origin, thing) for each offer of a kind."""
        return [(name, *offer) for name, rivals in self.offers[kind].items() for offer in rivals.items()]

    def copy(self, without: str = "") -> Plugins:
        """A set that can be added to without changing this one."""
        other = Plugins()
        for origin, plugin in self.members.items():
            if origin != without:
                other.add(origin, partial(lambda member: member, plugin))
        return other

    def warn(self) -> Plugins:
        """Tell the user of the problems found so far."""
        for problem in self.problems:
            warnings.warn(problem, UndriftWarning, stacklevel=2)
        self.problems = []
        return self

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make these the plugins that steps see inside the `with`."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)


_active: ContextVar[Plugins] = ContextVar("plugins")


@cache
def _global() -> list[Plugins]:
    found = Plugins()
    waiting = {}
    for entry in sorted(metadata.entry_points(group="undrift"), key=lambda entry: entry.value):
        origin = f"{entry.value} ({entry.dist.name} {entry.dist.version})" if entry.dist else entry.value
        if problem := found.add(origin, entry.load):
            found.problems.remove(problem)
            waiting[origin] = entry.load
    # A plugin may use a hook that one later in the order adds.
    for origin, load in waiting.items():
        found.add(origin, load)
    return [found.warn()]


def plugins() -> Plugins:
    """The plugins in force: those installed, those registered, and those of the recipe that is running."""
    return _active.get(None) or _global()[0]


handover.find = lambda method: plugins().find("product_methods", method)


def offered(kind: str) -> dict[str, Any]:
    """What the plugins in force offer of one kind.

    Parameters
    ----------
    kind : str
        'steps', 'products', 'recipes', or a kind that the hook `undrift_offer_kinds` has added.

    Returns
    -------
    dict
        The things by name. A name that two plugins offer is left out.
    """
    return {name: next(iter(rivals.values())) for name, rivals in plugins().offers[kind].items() if len(rivals) == 1}


def readers() -> list[hooks.Reader]:
    """The readers of the plugins in force.

    Returns
    -------
    list of Reader
    """
    return [reader for _, _, reader in plugins().everything("readers")]


def register(*things: Any) -> None:
    """Add steps, readers, product kinds, or modules or objects with hooks, for the rest of this process.

    Parameters
    ----------
    *things
        Registering a thing again under the same name replaces it, as a notebook needs.
    """
    for thing in things:
        name = getattr(thing, "__name__", None) or getattr(thing, "name", None) or type(thing).__name__
        if inspect.isfunction(thing):
            raise UsageError(f"{name} is a plain function. Put @undrift.step above it.")
        origin = f"{name} (registered from Python)"
        plugin = type("Plugin", (), {"thing": thing}) if _kind_of(thing) else thing
        extended = _global()[0].copy(without=origin)
        extended.problems.clear()
        if problem := extended.add(origin, partial(lambda member: member, plugin)):
            raise UsageError(problem)
        _global()[0] = extended.warn()


def with_plugins(named: Mapping[str, tuple[Path, str]], faults: list[str], afresh: bool = True) -> Plugins:
    """The plugins in force and a recipe's own, each with the folder to import it from and the place that names it."""
    extended = plugins().copy()
    extended.problems.clear()
    for name, (folder, where) in named.items():
        origin = name.removeprefix(f"{Path.cwd()}/")
        if problem := extended.add(origin, partial(import_plugin, name, folder, afresh)):
            faults.append(f"{where}: {problem}")
            extended.problems.remove(problem)
    return extended.warn()


def import_plugin(name: str, folder: Path, afresh: bool) -> types.ModuleType:
    """Import a recipe's plugin: a file, which is read `afresh`, or a module. Both may import their neighbours."""
    path = (folder / name).resolve()
    sys.path.append(str(path.parent if name.endswith(".py") else folder))
    try:
        importlib.invalidate_caches()
        if not name.endswith(".py"):
            return importlib.import_module(name)
        module = types.ModuleType(f"undrift_plugin_{path.stem}_{zlib.crc32(bytes(path)):08x}")  # alike in each process
        if not afresh and module.__name__ in sys.modules:
            return sys.modules[module.__name__]
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        # Not through the import system, whose cache of bytecode misses an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        return module
    finally:
        sys.path.pop()


def product_kind(name: str) -> type[Product]:
    """The class of the products that are stored under this name."""
    try:
        return plugins().find("products", name)
    except UsageError:
        raise UndriftError(f"No plugin here knows products of the kind '{name}'. Install or register it.") from None


def describe_error(error: BaseException) -> str:
    """One line for an exception in someone's code: its type, its message and where it was raised."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError | ImportError | OSError) else place}"


def _kind_of(thing: Any) -> str | None:
    if isinstance(thing, type):
        return "products" if issubclass(thing, Product) and "kind" in vars(thing) else None
    return "steps" if isinstance(thing, Step) else "readers" if isinstance(thing, hooks.Reader) else None


def _clash(name: str, rivals: Mapping[str, Any]) -> str:
    return f"'{name}' is offered by {' and by '.join(rivals)}. Rename one; until then neither can be used by name."
