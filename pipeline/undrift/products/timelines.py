"""Scans to be reduced together, and the ways in which steps go over them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np

from undrift.errors import UndriftError, counted
from undrift.parallel.comm import Combine
from undrift.parallel.workspace import BYTES_PER_BLOCK_SAMPLE, workspace
from undrift.products.beam import Beam, with_beam
from undrift.products.block import Block
from undrift.products.flags import BAD, Flag
from undrift.products.grid import Grid
from undrift.products.handover import hand_over
from undrift.products.product import Product
from undrift.products.rewriting import BlockFunction, Remake, Rewrite
from undrift.products.scaling import factors_for, scaled_samples, with_scaled_noise
from undrift.products.scan import SAMPLE_ARRAYS, Scan
from undrift.products.units import parse_unit, unit_text
from undrift.products.validation import common_grid, common_unit, on_grid
from undrift.storage.rows import Rows


class Timelines(Product):
    """One or more scans that are reduced together.

    Steps reach the samples through `map_signal`, `rewrite`, `accumulate` and `collect`. These take care of threads,
    of data larger than memory and of MPI. No method changes the timelines; each returns new ones.

    Parameters
    ----------
    scans : Scan or list of Scan
        Samples that are not finite are flagged. A scan that was projected on another grid loses its pixels.
    unit : str or astropy.units.Unit, optional
        The signal's unit; by default the first scan's. Other scans are converted, with their weights and noise.
    grid : Grid, optional
        The grid that the scans' `pixel` arrays index.
    meta : dict, optional
        Facts of the whole observation, such as ``band`` or ``beam_fwhm``. They pass on to the map.

    Attributes
    ----------
    drifts : tuple
        The fits that have been subtracted so far, in order.
    """

    kind = "timelines"
    _pixels_are_new = False
    """True straight after a rewrite of the pixels, when `replace` may still name their grid."""

    def __init__(
        self,
        scans: Sequence[Scan] | Scan,
        *,
        unit: Any = None,
        grid: Grid | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        scans = _list_of_scans(scans)
        self.unit = common_unit(scans, unit)
        self.grid = common_grid(scans, grid)
        self.meta = dict(meta or {})
        self.drifts: tuple[Any, ...] = ()
        self.scans = _with_local_rows([on_grid(scan, self.grid) for scan in scans])
        checked = self._apply(Rewrite(self.scans, _read_on_demand, grid=self.grid, check_all=True), "reading")
        factors = [1.0 if scan.unit is None or scan.unit == self.unit else scan.unit.to(self.unit) for scan in scans]
        self.scans = checked.scale(factors, unit=self.unit).scans

    @property
    def size(self) -> int:
        """The number of samples."""
        return sum(scan.signal.size for scan in self.scans)

    @property
    def beam(self) -> Beam | None:
        """The telescope's beam, if it is known. It is kept in `meta`; set it with ``replace(beam=...)``."""
        return Beam.from_meta(self.meta)

    def replace(self, **changes: Any) -> Self:
        """Timelines with other attributes, sharing the samples.

        Parameters
        ----------
        **changes
            Any of ``scans``, ``unit``, ``grid``, ``meta``, ``beam``, ``drifts`` and ``history``. A new unit only
            renames the old one; `scale` converts. On a new grid the scans lose their pixels, and need `project` again.
        """
        if "beam" in changes:
            changes["meta"] = with_beam(changes.get("meta", self.meta), changes.pop("beam"))
        if unknown := set(changes) - {"scans", "unit", "grid", "meta", "drifts", "history"}:
            raise UndriftError(f"Timelines.replace cannot change {', '.join(sorted(unknown))}.")
        unit = parse_unit(changes.get("unit", self.unit))
        grid = changes.get("grid", self.grid)
        scans: Sequence[Scan] = _list_of_scans(changes.get("scans", self.scans))
        if self._pixels_are_new and "grid" in changes:
            scans = [scan._with(grid=None) if scan.grid is self.grid else scan for scan in scans]
        elif "scans" not in changes and grid is not None and self.grid is not None and grid.shape == self.grid.shape:
            # Nothing but the grid says where these samples lie, so this is a correction of its WCS.
            scans = [scan if scan.has_positions else scan._with(grid=None) for scan in scans]
        scans = [scan._with(unit=unit) if scan.unit is None or scan.unit == self.unit else scan for scan in scans]
        if any(scan.local_rows is None or scan.unit != unit or _unread(scan) for scan in scans):
            scans = Timelines(scans, unit=unit, grid=grid).scans
        if grid is not None or any(scan.grid is not None for scan in scans):
            scans = [on_grid(scan, grid) for scan in scans]
        pending = self._pixels_are_new and "grid" not in changes
        return self._with(**changes | {"unit": unit, "scans": tuple(scans), "_pixels_are_new": pending})

    def scale(self, factor: Any, *, unit: Any = None) -> Self:
        """Multiply the signal, and keep its weights and noise levels true.

        Parameters
        ----------
        factor : float or list
            One number, or an item for each scan: a number, or an array with one for each detector.
        unit : str or astropy.units.Unit, optional
            The unit of the result. By default it stays.

        Notes
        -----
        Weights are divided by the square of the factor; scans without weights get none. A step that keeps a level of
        its own in a detector column or in a scan's metadata names it, with its power of the signal's unit, in that
        scan's ``meta["signal_powers"]``. If all detectors get one factor, each of the `drifts` that has a method
        ``scale(factor)`` is scaled too.
        """
        factors = factors_for(self.scans, factor)
        scaled = self
        if any((values != 1).any() for values in factors):
            scaled = self.rewrite(lambda block: scaled_samples(block, factors[block.index]), "scaling")
        scans = [with_scaled_noise(scan, values) for scan, values in zip(scaled.scans, factors, strict=True)]
        unit = self.unit if unit is None else parse_unit(unit)
        distinct = np.unique(np.concatenate(factors))
        drifts = self.drifts
        if len(distinct) == 1 and distinct[0] != 1:
            drifts = tuple(fit.scale(float(distinct[0])) if hasattr(fit, "scale") else fit for fit in drifts)
        return scaled._with(scans=tuple(scan._with(unit=unit) for scan in scans), unit=unit, drifts=drifts)

    def map_signal(self, function: Callable[[np.ndarray], Any]) -> Self:
        """Timelines whose signal is `function(signal)`, called on copies of blocks of whole timelines, in turn.

        The weights and noise levels stay. To calibrate the signal, use `scale`.
        """
        rewrite = Rewrite(self.scans, lambda block: {"signal": function(block.signal.copy())})
        return self._apply(rewrite, "timelines", threaded=False)

    def rewrite(
        self,
        function: BlockFunction,
        label: str = "timelines",
        *,
        grid: Grid | None = None,
        unflag: bool = False,
        remake: Remake | None = None,
    ) -> Self:
        """Timelines with new arrays. Those that no block returns are shared with these timelines.

        Parameters
        ----------
        function : callable
            Takes a `Block`, and returns a dict of any of ``signal``, ``flags``, ``pixel``, ``ra``, ``dec`` and
            ``weights``, each of the block's shape. It is called from several threads.
        label : str
            Names the progress bar.
        grid : Grid, optional
            The grid of the pixels that are returned, if it is a new one.
        unflag : bool
            Take the flags exactly as they are returned. Otherwise a boolean mask, or flags that were not made from
            ``block.flags``, are added to the old ones; and making a bad sample good gives a warning.
        remake : callable, optional
            ``remake(index)`` gives, by array name, functions that compute any slice of that scan's new rows again.
            Those beyond the memory budget then take no disk.

        Notes
        -----
        ``weights`` are the whole weights, as ``block.weights`` gives them. Samples that get a new ``ra`` or ``dec``
        and no ``pixel`` move to the pixels at their new positions.
        """
        rewrite = Rewrite(self.scans, function, grid=grid, unflag=unflag, remake=remake)
        data = self._apply(rewrite, label)
        if grid is not None:
            return data.replace(grid=grid)
        if not any("pixel" in names for names in rewrite.changed.values()):
            return data
        scans = tuple(scan if scan.pixel is None else scan._with(grid=self.grid) for scan in data.scans)
        return data._with(scans=scans, _pixels_are_new=True)

    def accumulate[T](
        self,
        start: Callable[[], T],
        add: Callable[[T, Block], object],
        label: str = "",
        how: Combine = "sum",
        *,
        sample_bytes: float = BYTES_PER_BLOCK_SAMPLE,
    ) -> T:
        """Add up over all blocks.

        Parameters
        ----------
        start : callable
            Makes the totals: an array, or a tuple of them. Each thread has its own.
        add : callable
            ``add(totals, block)`` adds to them in place.
        label : str
            Names the progress bar.
        how : {'sum', 'min', 'max'}
            How the totals of threads and ranks are combined.
        sample_bytes : float
            The memory that `add` needs for each sample. The less it is, the larger the blocks.
        """
        results = self.fold(start, add, label, sample_bytes=sample_bytes)
        combine = {"sum": np.add, "min": np.minimum, "max": np.maximum}[how]
        by_thread: list[Any] = [totals if isinstance(totals, tuple) else (totals,) for totals in results]
        for total, *others in zip(*by_thread, strict=True):
            for other in others:
                combine(total, other, out=total)
            workspace().comm.allreduce(total, how)
        return results[0]

    def collect[T](self, function: Callable[[Block], T], label: str = "") -> list[list[T]]:
        """`function(block)` for every block of every rank: a list for each scan, in the order of the detectors."""

        def add(found: list[Any], block: Block) -> None:
            found.append((block.index, block.rows.start, function(block)))

        by_thread: list[list[Any]] = self.fold(list, add, label)
        local = list(chain.from_iterable(by_thread))
        everyone = chain.from_iterable(workspace().comm.allgather(local))
        results: list[list[T]] = [[] for _ in self.scans]
        for index, _, result in sorted(everyone, key=lambda item: item[:2]):
            results[index].append(result)
        return results

    def fold[T](
        self,
        start: Callable[[], T],
        add: Callable[[T, Block], object],
        label: str = "",
        *,
        threaded: bool = True,
        sample_bytes: float = BYTES_PER_BLOCK_SAMPLE,
    ) -> list[T]:
        """As `accumulate`, but over this rank's blocks alone, and return the totals of each thread as they are."""
        space = workspace()
        spans = list(self._spans(sample_bytes))
        total = sum((rows.stop - rows.start) * self.scans[index].shape[1] for index, rows in spans)
        with space.progress(label, total) as advance:

            def work(assigned: Iterator[tuple[int, slice]]) -> T:
                totals = start()
                for index, rows in assigned:
                    block = Block(self.scans[index], index, rows)
                    add(totals, block)
                    advance(math.prod(block.shape))
                return totals

            return space.map_threads(spans, work) if threaded else [work(iter(spans))]

    def count_flags(self) -> dict[str, int]:
        """How many samples carry each reason, and how many are 'bad' for any."""
        reasons = {str(flag.name).lower(): flag.value for flag in Flag} | {"bad": BAD}

        def add(counts: np.ndarray, block: Block) -> None:
            if block.scan.has_flags:
                flagged = block.flags[block.flags != 0]
                counts += [np.count_nonzero(flagged & bits) for bits in reasons.values()]

        counts = self.accumulate(lambda: np.zeros(len(reasons), np.int64), add)
        return {name: int(count) for name, count in zip(reasons, counts, strict=True) if count or name == "bad"}

    def summary(self) -> dict[str, Any]:
        return {"scans": len(self.scans), "samples": self.size, "flags": self.count_flags()}

    def __repr__(self) -> str:
        shapes = [f"{scan.shape[0]} x {scan.shape[1]}" for scan in self.scans]
        listed = ", ".join(shapes if len(shapes) <= 4 else [*shapes[:4], "..."])
        return (
            f"<Timelines of {counted(len(shapes), 'scan')} ({listed}), {unit_text(self.unit) or 'no unit'}, "
            f"{self.grid or 'no grid'}, {counted(len(self.drifts), 'drift fit')}>"
        )

    def _repr_html_(self) -> str:
        return hand_over("Timelines.html", self)

    def plot(self, scan: int = 0, detectors: Any = None, *, before: Timelines | None = None, figure: Any = None) -> Any:
        """Draw one scan: some timelines with their flags and fitted drift, all detectors by time, and the track.

        A scan of one detector gets an image of its legs in place of that of the detectors.

        Parameters
        ----------
        scan : int
            Which scan, from 0.
        detectors : int or list of int, optional
            Whose timelines to draw, from 0. By default three from across the array.
        before : Timelines, optional
            The same data at an earlier step. Each timeline is then drawn as it was, with what has been removed
            since, which is moved up or down to lie on it.
        figure : matplotlib.figure.Figure, optional
            By default a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return hand_over("Timelines.plot", self, scan, detectors, before, figure)

    def to_tree(self) -> dict[str, Any]:
        return {
            "scans": [scan.to_tree() for scan in self.scans],
            "unit": unit_text(self.unit),
            "grid": self.grid,
            "meta": self.meta,
            "drifts": list(self.drifts),
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Self:
        unit, grid = parse_unit(tree["unit"]), tree["grid"]
        scans = [Scan.from_tree(scan) for scan in tree["scans"]]
        scans = [scan._with(unit=unit, grid=None if scan.pixel is None else grid) for scan in scans]
        return cls.__new__(cls)._with(
            scans=_with_local_rows(scans), unit=unit, grid=grid, meta=tree["meta"], drifts=tuple(tree["drifts"])
        )

    def _spans(self, sample_bytes: float) -> Iterator[tuple[int, slice]]:
        """The scan and the rows of each of this rank's blocks."""
        space = workspace()
        block_samples = int(space.block_samples * BYTES_PER_BLOCK_SAMPLE / sample_bytes)
        longest = max(scan.shape[1] for scan in self.scans)
        if space.memory is not None and longest > block_samples:
            space.require((longest - block_samples) * sample_bytes * space.threads, f"A timeline of {longest} samples")
        # The threads must get equal work: whole scans if those divide evenly among them, and else parts of each.
        whole_scans = len({scan.shape for scan in self.scans}) == 1 and len(self.scans) % space.threads == 0
        multiple = 1 if whole_scans else space.threads
        for index, scan in enumerate(self.scans):
            rows = scan.local_rows
            if not rows:
                continue
            blocks = math.ceil(len(rows) / max(1, block_samples // scan.shape[1]))
            blocks = min(len(rows), math.ceil(blocks / multiple) * multiple)
            edges = [rows.start + len(rows) * part // blocks for part in range(blocks + 1)]
            yield from ((index, slice(start, stop)) for start, stop in pairwise(edges))

    def _apply(self, rewrite: Rewrite, label: str, threaded: bool = True) -> Self:
        workspace().before_writing(self)
        self.fold(lambda: None, lambda _, block: rewrite.write(block), label, threaded=threaded)
        rewrite.agree()
        self.fold(lambda: None, lambda _, block: rewrite.complete(block))
        return self._with(scans=rewrite.result(), _pixels_are_new=False)


def _list_of_scans(scans: Sequence[Scan] | Scan) -> list[Scan]:
    scans = [scans] if isinstance(scans, Scan) else list(scans)
    if not scans or not all(isinstance(scan, Scan) for scan in scans):
        raise UndriftError("Timelines takes a list of one or more Scan objects.")
    return scans


def _unread(scan: Scan) -> list[str]:
    """The arrays that were given as `Rows`. They are read once, and stored."""
    return [name for name in SAMPLE_ARRAYS if type(getattr(scan, name)) is Rows]


def _read_on_demand(block: Block) -> dict[str, np.ndarray]:
    return {name: block.fetch(name) for name in _unread(block.scan)}


def _with_local_rows(scans: Sequence[Scan]) -> tuple[Scan, ...]:
    """The scans, with each rank given its detectors, unless it holds some already."""
    assigned = []
    for index, scan in enumerate(scans):
        rows = getattr(scan.signal, "local_rows", scan.local_rows)
        if rows is None:
            rows = workspace().comm.share(scan.shape[0], index)
        assigned.append(scan._with(local_rows=rows))
    return tuple(assigned)
