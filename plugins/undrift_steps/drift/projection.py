"""The data's projection on the drifts and on the sky, from one pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from undrift import Block, Flag, Timelines, UndriftError, workspace
from undrift_steps.drift.model import Model
from undrift_steps.numerics import drift_kernels as kernels
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.drift_layout import LONGEST_PIECE, PADDING, Design, Samples
from undrift_steps.numerics.whitening import Whitening
from undrift_steps.toolkit import kernel_bytes, nothing_left, with_flag

Visit = Callable[[int, Block, Design, Samples], None]
MOST_DENSE = 4096
"""The most coefficients that are put in a dense matrix."""


class Projection:
    """P'W1 as `weight`, P'Wd as `binned`, X'Wd as `projected`, and the whitening of X'WX.

    Without `on_sky`, the pointing is ignored and all samples count as in one pixel.
    """

    def __init__(
        self,
        data: Timelines,
        model: Model,
        on_sky: bool = True,
        visit: Visit | None = None,
    ) -> None:
        self.data, self.model, self._on_sky = data, model, on_sky
        self.size = data.grid.size if on_sky and data.grid else 1
        if (others := model.size - model.first_size) > MOST_DENSE:
            raise UndriftError(
                f"Beside its largest term, a drift model may have {MOST_DENSE} coefficients; this one has {others:,}."
            )
        rests: list[Any] = []

        def add(totals: tuple[np.ndarray, ...], block: Block) -> None:
            design, samples, (binned, projected, sums, band) = model.on(block), self.samples(block), totals
            grams = np.zeros((len(design.offset), len(design.tracks), *[len(design.waves)] * 2))
            kernels.normal_sums(binned, projected, sums, grams, frozen(block.signal), design, samples)
            kernels.add_band(band, grams, design)
            if others:
                rests.append((block.index, block.rows.start, self._other_rows(grams, design)))
            if visit:
                visit(id(totals), block, design, samples)

        shapes: list[Any] = [(self.size + 1, 2), model.size, 2, (model.first_size, model.first_width)]
        grams = max(8 * len(x.waves) ** 2 * len(x.offset) / x.edges[-1] for x in model.designs) * (6 if others else 1)
        binned, self.projected, sums, self.band = data.accumulate(
            lambda: tuple(map(np.zeros, shapes)), add, "sums", sample_bytes=kernel_bytes(data) + grams
        )
        self.weight, self.binned = binned[:-1, 0].copy(), binned[:-1, 1].copy()
        self.count, self.total = int(sums[0]), float(sums[1])
        if not self.count:
            raise nothing_left(data)
        rest = sum((part for *_, part in sorted(rests, key=lambda x: x[:2])), sparse.csr_array((others, model.size)))
        self.whitening = Whitening(self.band, sum(workspace().comm.allgather(rest)))

    def visit_all(self, visit: Visit) -> None:
        """Another pass for `visit` alone. Its first argument tells the threads apart."""

        def add(hand: object, block: Block) -> None:
            visit(id(hand), block, self.model.on(block), self.samples(block))

        self.data.fold(object, add, "sums", sample_bytes=kernel_bytes(self.data))

    def samples(self, block: Block) -> Samples:
        """P and W on a block. With a drift for each leg, the samples between legs are out."""
        pixel, flags = block.pixel if self._on_sky else np.zeros(block.shape, np.int32), block.flags
        if self.model.per_leg and not block.scan.leg.all():
            flags = flags | (block.scan.leg == 0) * np.uint16(Flag.OFF_SCAN)
        return Samples.of(pixel, flags, block.weights)

    def _other_rows(self, grams: np.ndarray, design: Design) -> Any:
        """The rows of X'WX for all terms but the first."""
        model, columns = self.model, design.base + design.offset[:, None]
        values = grams[:, :, model.first_width :]
        rows = np.broadcast_to(columns[:, :, model.first_width :, None] - model.first_size, values.shape)
        places = rows.ravel(), np.broadcast_to(columns[:, :, None], values.shape).ravel()
        return sparse.coo_array((values.ravel(), places), shape=(model.size - model.first_size, model.size)).tocsr()

    def subtract(self, coefficients: np.ndarray) -> Timelines:
        """d - X a. Samples whose drift is not known are flagged, so that it cannot reach the map."""
        coefficients = frozen(coefficients)

        def clean(block: Block) -> dict[str, np.ndarray]:
            design, signal = self.model.on(block), np.empty(block.shape, block.signal.dtype)
            kernels.subtract(signal, frozen(block.signal), coefficients, design, np.empty(LONGEST_PIECE + PADDING))
            changes = with_flag(block, self.model.per_leg and block.scan.leg == 0, Flag.OFF_SCAN)
            if block.scan.has_flags and block.flags.max() >= Flag.MASKED:
                variance = np.zeros(block.shape, np.float32)
                kernels.leverage(variance, self.whitening.factor, design, self.samples(block), Flag.MASKED.value)
                if (unknown := variance > 0.999).any():
                    changes["flags"] = changes.get("flags", block.flags) | unknown * np.uint16(Flag.UNFITTED)
            return changes | {"signal": signal}

        return self.data.rewrite(clean, "subtracting")
