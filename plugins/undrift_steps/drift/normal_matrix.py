"""B = P'WX for the direct solver, kept in tiles where it is not zero, and its product B'(P'WP)^-1 B."""

import threading
from dataclasses import dataclass

import numpy as np

from undrift import Block, UndriftError, workspace
from undrift.errors import size_text
from undrift_steps.drift.model import Model
from undrift_steps.drift.projection import MOST_DENSE
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.drift_kernels import TILE, Design, Samples, scatter_waveforms, unpack_tiles

REMEDY = "Use sls_iterative, which gives the same estimate at any size."


@dataclass
class _Tiles:
    pool: np.ndarray
    slots: np.ndarray
    used: np.ndarray


class BinnedWaveforms:
    """Each thread adds to tiles of its own. A cell is a set of pieces of tracks that have the same coefficients."""

    def __init__(self, model: Model, pixels: int, samples: int, maps_bytes: float) -> None:
        if model.size > MOST_DENSE:
            raise UndriftError(
                f"This model has {model.size:,} coefficients, and sls_direct takes {MOST_DENSE:,} at most. {REMEDY}"
            )
        self.size, self.pixels, self._cells = model.size, pixels, []
        columns: list[np.ndarray] = []
        for design in model.designs:
            bases, of_track = np.unique(design.base, axis=0, return_inverse=True)
            offsets, of_piece = np.unique(design.offset, axis=0, return_inverse=True)
            self._cells.append((sum(map(len, columns)) + of_piece.reshape(-1, 1) * len(bases), of_track.ravel()))
            columns.append((offsets[:, None] + bases).reshape(-1, bases.shape[1]))
        self._model, self._columns = model, np.vstack(columns)
        self._tiles: dict[int, _Tiles] = {}
        space, self._slots_shape = workspace(), (len(self._columns), pixels // TILE + 1)
        slots, tile_bytes = int(np.prod(self._slots_shape)), 8 * TILE * self._columns.shape[1]
        fixed = maps_bytes + 4 * slots * space.threads + 48 * model.size**2 + 4e7
        # The pool is sized for the worst case that fits. Only the part that gets used takes up memory.
        room = int(space.spare_memory() * 0.9 - fixed) // (tile_bytes * space.threads)
        self._pool_shape = (max(min(slots, samples, room), self._slots_shape[1]) + 1, TILE, self._columns.shape[1])
        space.require(fixed + self._pool_shape[0] * tile_bytes * space.threads, "The direct solver", REMEDY)

    def add(self, block: Block, design: Design, samples: Samples) -> None:
        if (own := self._tiles.get(threading.get_ident())) is None:
            own = _Tiles(np.zeros(self._pool_shape), np.zeros(self._slots_shape, np.uint32), np.zeros(1, np.int64))
            self._tiles[threading.get_ident()] = own
        of_piece, of_track = self._cells[block.index]
        cells = frozen(of_piece + of_track[self._model.tracks_of(block)])
        if not scatter_waveforms(own.pool, own.slots, own.used, cells, design, samples, self.pixels):
            raise UndriftError(f"The direct solver needs more than the {size_text(own.pool.nbytes)} it has. {REMEDY}")

    def products(self, inverse_weight: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B'(P'WP)^-1 B and B' image. B is unpacked some pixels at a time, with only the columns that they have."""
        team, (_, tiles) = workspace().team, self._slots_shape
        root, image = (np.pad(x, (0, tiles * TILE - len(x))) for x in (np.sqrt(inverse_weight), image))
        product, gathered = np.zeros((self.size, self.size)), np.zeros(self.size)
        stride = max(16, 20_000 // self.size) if team.size == 1 else max(16, 100_000 // self.size)
        for first in range(0, tiles, stride):
            last, present = min(first + stride, tiles), np.zeros(self.size, np.uint8)
            for own in self._tiles.values():
                present[self._columns[own.slots[:, first:last].any(axis=1)]] = 1
            columns = np.flatnonzero(team.combine(present, "max"))
            rows, places = np.zeros(((last - first) * TILE, len(columns))), np.searchsorted(columns, self._columns)
            for own in self._tiles.values():
                unpack_tiles(rows, first, own.pool, own.slots, places)
            pixels = slice(first * TILE, last * TILE)
            gathered[columns] += image[pixels] @ team.combine(rows)
            rows *= root[pixels, None]
            product[np.ix_(columns, columns)] += rows.T @ rows
        self._tiles.clear()
        return product, gathered
