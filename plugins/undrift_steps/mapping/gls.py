"""The generalised least-squares map."""

from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import Block, Flag, SkyMap, Timelines, note, step, warn, workspace
from undrift_steps.mapping.gls_preconditioner import Preconditioner
from undrift_steps.mapping.gls_system import GLS_MAPS, GlsSystem
from undrift_steps.mapping.noise import COLUMNS, scans_with_noise
from undrift_steps.mapping.subpixel import SLOPE_MAPS, flatten_pixels
from undrift_steps.mapping.unknowns import Unknowns
from undrift_steps.numerics.binning import WEIGHT, mean_of, scan_map
from undrift_steps.numerics.conjugate_gradients import Iterate, conjugate_gradients, run_together
from undrift_steps.toolkit import bin_moments, sky_map

_SINGLE_PRECISION = 1e-6  # the tightest tolerance for which float32 transforms are exact enough


@step(memory=[GLS_MAPS, SLOPE_MAPS])
def gls_map(
    data: Timelines,
    *,
    tolerance: Annotated[float, Field(gt=0, lt=1, description="On the residual's norm, relative.")] = 1e-6,
    max_iterations: Annotated[int, Field(ge=1, description="Stop here, with a warning.")] = 2000,
) -> SkyMap:
    """Make the map that is best for 1/f noise: solve P'N^-1 P m = P'N^-1 d by conjugate gradients.

    N^-1 comes from the detector column `inverse_noise`, or else from estimate_noise, which is run if it has not
    been. Gaps are solved for, not filled. Masked samples are gaps too, and are then binned, less the noise solved for
    there, so that sources get no crosses. The error is that of the noise between neighbouring samples alone.
    """
    naive = sky_map(data, moments := bin_moments(data))
    start, weight = mean_of(moments, 0.0), moments[:, WEIGHT].copy()
    del moments
    if fitted := [scan for scan in data.scans if "inverse_noise" not in scan.detectors]:
        data = flatten_pixels(data)
    if not all(COLUMNS[0] in scan.detectors for scan in fitted):
        data = data.replace(scans=scans_with_noise(data, data))
    system = GlsSystem(data, np.float32 if tolerance >= _SINGLE_PRECISION else np.float64)
    rhs = system.right_hand_side(lambda block: block.signal - scan_map(start, block.pixel))
    state = Iterate(0.0 * rhs, rhs)
    goal = max(tolerance * state.norm, 1e-14 * np.linalg.norm(system.weight * start))
    path: list[float] = []
    with workspace().progress("iterating", None) as advance:

        def done(state: Iterate) -> bool:
            advance(1 if path else 0)
            path.append(state.norm)
            return path[-1] <= goal or len(state.alphas) >= max_iterations

        solve = conjugate_gradients(state, done, Preconditioner(system))
        run_together(lambda vectors: map(system.apply, vectors), [solve])
    note(converged=bool(path[-1] <= goal), iterations=len(state.alphas))
    if path[-1] > goal:
        warn(
            f"The GLS map is not converged after {len(state.alphas)} iterations: the relative residual is "
            f"{path[-1] / path[0]:.2g}. Raise max_iterations, or check that the noise filters are positive."
        )
    change, error = _with_sources(data, system, state.x, weight)
    if all(own.free_level for own in system.filters):
        change -= np.average(change, weights=weight)  # GLS cannot know the constant; the data's mean is kept
    image = naive.image + change.reshape(naive.grid.shape)
    return naive.replace(image=image, error=np.where(np.isnan(error), naive.error.ravel(), error).reshape(image.shape))


def _with_sources(data: Timelines, system: GlsSystem, solution: Unknowns, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """What to add to the naive map, and the error where GLS has solved for the pixel.

    A pixel of masked samples takes their mean less the noise in them, which their neighbours in time foretell.
    """
    change, solved = solution.shared[: system.grid.size].copy(), system.weight > 0
    if (~solved & (weight > 0)).any():

        def only_masked(block: Block) -> np.ndarray:
            return (block.flags != Flag.MASKED).astype(np.uint16)

        noise = bin_moments(
            data, signal=lambda block: system.noise_in_gaps(solution, block), flags=only_masked, need=False
        )
        change[~solved] = -mean_of(noise, 0.0)[~solved]
    return change, 1 / np.sqrt(np.where(solved, system.weight, np.nan))
