"""A scan's signal, weights and noise levels are one quantity, and change their scale together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from undrift.errors import UndriftError, counted
from undrift.products.block import Block
from undrift.products.scan import Scan

SIGNAL_POWERS = {"noise_white": 1, "inverse_noise": -2, "common_noise/white": 1, "noise_spectrum/power": 2}
"""The detector columns and metadata of the stored format that are in a power of the signal's unit.

A scan names others in the same way, in `meta["signal_powers"]`.
"""


def factors_for(scans: Sequence[Scan], factor: Any) -> list[np.ndarray]:
    """A factor for each detector of each scan, from one number or from an item for each scan."""
    if getattr(factor, "unit", None) is not None:
        raise UndriftError("The factor must be a plain number. Give the new unit as unit=.")
    one_number = np.isscalar(factor) or getattr(factor, "ndim", None) == 0
    items = [factor] * len(scans) if one_number else list(factor)
    if len(items) != len(scans):
        raise UndriftError(f"Give one factor, or a list with an item for each scan: {len(scans)}, not {len(items)}.")
    factors = []
    for index, (scan, item) in enumerate(zip(scans, items, strict=True)):
        values = np.asarray(item, float)
        if values.shape not in ((), scan.shape[:1]):
            detectors = counted(scan.shape[0], "detector")
            raise UndriftError(f"Scan {index} has {detectors}, but its factors have shape {values.shape}.")
        if not (np.isfinite(values) & (values != 0)).all():
            raise UndriftError(f"A factor for scan {index} is zero or not finite. Flag such a detector instead.")
        factors.append(np.broadcast_to(values, scan.shape[:1]))
    return factors


def scaled_samples(block: Block, factors: np.ndarray) -> dict[str, np.ndarray]:
    """The block's signal times the `factors` of its scan, and its weights if it has one for each sample."""
    if (factors == 1).all():
        return {}
    factor = factors[block.rows, np.newaxis]
    arrays = {"signal": block.signal * factor.astype(block.signal.dtype)}
    if _has_sample_weights(block.scan):
        arrays["weights"] = block.weights / factor**2
    return arrays


def with_scaled_noise(scan: Scan, factors: np.ndarray) -> Scan:
    """The scan with all that `scaled_samples` leaves out scaled. A scan without weights gets none."""
    if (factors == 1).all():
        return scan
    size = abs(factors)
    powers = SIGNAL_POWERS | scan.meta.get("signal_powers", {})
    detectors = dict(scan.detectors)
    for name in detectors.keys() & powers.keys():
        detectors[name] = (detectors[name].T * size ** powers[name]).T
    changes: dict[str, Any] = {"detectors": detectors, "meta": _scaled_meta(scan.meta, powers, float(np.median(size)))}
    if scan.weights is not None and not _has_sample_weights(scan):
        changes["weights"] = np.asarray(scan.weights) / size**2
    elif scan.weights is None and scan.leg_weights is not None:
        changes["leg_weights"] = scan.leg_weights / size[:, np.newaxis] ** 2
    return scan.replace(**changes)


def _has_sample_weights(scan: Scan) -> bool:
    return scan.weights is not None and scan.weights.ndim == 2


def _scaled_meta(meta: Mapping[str, Any], powers: Mapping[str, float], size: float, path: str = "") -> dict[str, Any]:
    scaled = dict(meta)
    for key, value in meta.items():
        name = f"{path}{key}"
        if name in powers and value is not None:
            factor = size ** powers[name]
            scaled[key] = np.multiply(value, factor) if np.ndim(value) else value * factor
        elif isinstance(value, Mapping) and any(known.startswith(f"{name}/") for known in powers):
            scaled[key] = _scaled_meta(value, powers, size, f"{name}/")
    return scaled
