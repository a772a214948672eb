"""Tell the user what a fit found, and what the scan could not determine."""

from typing import Any

import numpy as np

from undrift import Block, Timelines, note, warn
from undrift_steps.drift.system import TimelineSystem
from undrift_steps.numerics.sls import Solution
from undrift_steps.toolkit import Drift

_PICTURES = 6
_EXAMPLE_SAMPLES = 2000


def describe(system: TimelineSystem, solution: Solution, method: str, cleaned: Timelines, coefficients: Any) -> Drift:
    """The product of an SLS fit. Its status and warnings go into the step's history."""
    model, modes = system.model, solution.modes
    patches = max(modes.constants.count - 1, 0)
    worst = np.vstack([modes.constants.contrasts(_PICTURES if not len(modes.values) else 2), modes.vectors])[:_PICTURES]
    observed = np.where(system.projection.weight > 0, 1, np.nan)
    pictures = [
        (image * observed / (image[abs(image).argmax()] or 1)).astype(np.float32).reshape(system.grid.shape)
        for image in system.maps_of(worst)
    ]
    drift = Drift(
        method,
        [term.model_dump() for term in model.given],
        coefficients,
        model.columns(),
        converged=solution.converged,
        iterations=len(solution.residuals),
        residuals=np.array(solution.residuals),
        noise=solution.noise,
        weak_modes=patches + len(modes.values),
        more_weak_modes=modes.crowded,
        weak_eigenvalues=np.append(np.zeros(patches), np.maximum(modes.values, 0)),
        weak_maps=np.array(pictures) if pictures else None,
        map_before=(system.projection.binned / (system.projection.weight * observed))
        .astype(np.float32)
        .reshape(system.grid.shape),
        examples=examples(system.operators.data, cleaned),
    )
    note(converged=drift.converged)
    if method == "iterative":
        note(iterations=drift.iterations)
    note(coefficients=model.size, weak_modes=drift.weak_modes)
    if not drift.converged:
        reached = f" The relative residual is {drift.residuals[-1]:.2g}." if drift.iterations else ""
        warn(
            f"The drift fit is not converged after {drift.iterations} iterations, so stripes may be left in the map."
            f"{reached} Raise max_iterations."
        )
    if patches:
        warn(
            f"The scan falls into {patches + 1} separate patches that share no pixel, so their levels relative to one "
            "another are unknown (weak modes); each keeps the mean of its data. To join them, add a scan that "
            "overlaps or crosses them, or use larger pixels."
        )
    if len(modes.values) or (patches and system.motion.one_direction):
        warn(_weak_warning(system, solution))
    elif system.motion.one_direction and solution.weakest < 0.1:
        warn(
            "All legs run in a single scan direction, so structure across them is only weakly told from drift. No mode "
            "was weak enough to need settling, but noise that the model lacks will show as stripes. Add a cross-scan."
        )
    return drift


def _weak_warning(system: TimelineSystem, solution: Solution) -> str:
    modes, terms = solution.modes, system.model.terms
    count = len(modes.values) or modes.constants.count - 1
    if system.motion.one_direction:
        cause = "All legs run in a single scan direction, so sky structure across them looks like drift."
        remedy = "Add a cross-scan."
    elif any(term.per == "leg" and (term.order or term.waveforms) for term in terms):
        cause = "With a line or more per leg, a smooth sky, such as a slope or a saddle, is also a drift."
        remedy = "If those scales matter, fit order 0 per leg, or a drift per scan."
    else:
        cause = "The drift model is too flexible for how little the timelines cross."
        remedy = "Use a lower order, wider knots, larger groups or larger pixels, or add a cross-scan."
    action = (
        "They were settled by the most plausible drift, not by the data."
        if solution.settled
        else "They were fitted all the same, which can put noise and false structure in the map."
    )
    found = f"{'More than ' * modes.crowded}{count} weak mode{'s' * (count != 1)}"
    return f"{found} beside the constant: drifts that this scan cannot tell from sky. {cause} {action} {remedy}"


def examples(before: Timelines, after: Timelines) -> list[dict[str, Any]]:
    """The first live timeline from the middle on, of each of the first scans, with the drift that it lost."""

    def pick(block: Block) -> list[dict[str, Any]]:
        middle, every = block.scan.shape[0] // 2, block.shape[1] // _EXAMPLE_SAMPLES + 1
        rows = range(max(middle, block.rows.start), min(middle + 8, block.rows.stop)) if block.index < 4 else ()
        for row in rows:
            line = Block(block.scan, block.index, slice(row, row + 1))
            if line.good.any():
                signal = np.where(line.good, line.signal, np.nan)[0, ::every]
                drift = signal - after.scans[block.index].signal[row, ::every]
                time = (block.scan.time - np.nanmin(block.scan.time))[::every]
                return [{"scan": block.index, "detector": row, "time": time, "signal": signal, "drift": drift}]
        return []

    return [example for parts in before.collect(pick) for example in sum(parts, [])[:1]]  # noqa: RUF017
