"""The noise of timelines, as far as steps other than estimate_noise and gls_map need it."""

import numpy as np

from undrift import Scan, Timelines
from undrift_steps.numerics.robust import white_level

_ONE_SIGNED = 0.5  # a pattern's mean coupling, over its rms, above which the map can absorb it


def white_noise(data: Timelines) -> list[np.ndarray]:
    """For each scan, each timeline's rms. It is 0 for a constant one, and NaN with no two good samples together.

    It is from the differences of neighbouring samples, which drifts and the sky hardly touch.
    """
    levels = data.collect(lambda block: white_level(block.signal, block.good), "noise levels")
    return [np.concatenate(parts) for parts in levels]


def usual_noise(levels: list[np.ndarray]) -> float:
    """The median of the levels that were measured; NaN if none was."""
    known = np.concatenate([level[level > 0] for level in levels])
    return float(np.median(known)) if len(known) else np.nan


def one_signed_patterns(scan: Scan) -> np.ndarray:
    """The couplings, (detectors, n), of the patterns that the map can absorb, and whose fit its errors so bias."""
    is_pattern = [component["group_by"] == "pattern" for component in scan.meta.get("shared_noise") or ()]
    if not any(is_pattern) or not {"noise_coupling", "noise_white"} <= scan.detectors.keys():
        return np.empty((scan.shape[0], 0))
    couplings = scan.detectors["noise_coupling"][:, is_pattern]
    return couplings[:, abs(couplings.mean(axis=0)) > _ONE_SIGNED] * scan.detectors["noise_white"][:, None]
