"""The fitted drift."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from undrift import Product


@dataclass(frozen=True, eq=False, repr=False)
class Drift(Product):
    """A fit that was subtracted from timelines. They keep theirs in `drifts`, in order.

    Parameters
    ----------
    method : str
        'direct' or 'iterative'; 'evidence' if its prior was learnt; or 'baseline' if it had no regard for the sky.
    terms : list
    coefficients : ndarray
        The paper's vector a, in the signal's unit. NaN once `average` has joined the detectors that it was for.
    columns : dict
        For each coefficient: its term, scan, group, stretch and waveform, each counted from 0.
    converged : bool, optional
    iterations : int, optional
    residuals : ndarray, optional
        The relative residual after each iteration.
    noise : float, optional
        The rms of data minus sky minus drift, for a sample of unit weight.
    weak_modes : int, optional
        How many drifts, beside the constant, the scan cannot tell from sky.
    more_weak_modes : bool, optional
        True if there were too many to count, and `weak_modes` is a lower bound.
    weak_eigenvalues : ndarray, optional
    weak_maps : ndarray, optional
        The worst of them as they look on the sky, (modes, ny, nx).
    map_before : ndarray, optional
        The naive map of the timelines that were fitted.
    examples : list, optional
        A few timelines, thinned: their scan, detector, time, signal and fitted drift.
    breaks : list, optional
        Each scan's breaks at the time of the fit; empty if there were none.
    empty_sky : ndarray, optional
        With `sky: empty`: True in the pixels where the sky was taken to be zero, (ny, nx).
    noise_maps : ndarray, optional
        If a prior was learnt for legs, or for an empty sky: draws of the naive map's whole error, (draws, ny, nx).
    """

    kind = "drift"
    since_format_2 = ("breaks", "empty_sky", "noise_maps")
    method: str
    terms: list[dict[str, Any]]
    coefficients: np.ndarray
    columns: dict[str, np.ndarray]
    converged: bool = True
    iterations: int = 0
    residuals: np.ndarray = field(default_factory=lambda: np.empty(0))
    noise: float | None = None
    weak_modes: int = 0
    more_weak_modes: bool = False
    weak_eigenvalues: np.ndarray = field(default_factory=lambda: np.empty(0))
    weak_maps: np.ndarray | None = None
    map_before: np.ndarray | None = None
    examples: list[dict[str, Any]] = field(default_factory=list)
    breaks: list[np.ndarray | None] = field(default_factory=list)
    empty_sky: np.ndarray | None = None
    noise_maps: np.ndarray | None = None

    def scale(self, factor: float) -> Drift:
        """The fit of timelines that are `factor` times as large. `Timelines.scale` calls it."""
        in_signal_unit = {name: getattr(self, name, None) for name in ("coefficients", "map_before", "noise_maps")}
        changes = {name: values * factor for name, values in in_signal_unit.items() if values is not None}
        examples = [each | {name: each[name] * factor for name in ("signal", "drift")} for each in self.examples]
        return replace(self, examples=examples, **changes)

    def __repr__(self) -> str:
        status = f"{'converged' if self.converged else 'not converged'} in {self.iterations} iterations"
        return (
            f"<Drift {self.method}, {self.coefficients.size:,} coefficients, "
            f"{status + ', ' if self.iterations else ''}"
            f"{self.weak_modes}{' or more' * self.more_weak_modes} weak modes>"
        )


def on_scans(drift: Drift, numbers: Mapping[int, int], count: int) -> Drift:
    """The fit as one of other timelines, which have `count` scans. `numbers` gives the new number of each kept scan.

    It loses the maps that hold only for the very samples that were fitted.
    """
    coefficients, columns = drift.coefficients, drift.columns
    if "scan" in columns:
        renumbered = np.array([numbers.get(old, -1) for old in range(columns["scan"].max(initial=0) + 1)], np.int32)
        columns = columns | {"scan": renumbered[columns["scan"]]}
        kept = columns["scan"] >= 0
        coefficients, columns = coefficients[kept], {name: values[kept] for name, values in columns.items()}
    breaks = {numbers[old]: cuts for old, cuts in enumerate(drift.breaks) if old in numbers and cuts is not None}
    return replace(
        drift,
        coefficients=coefficients,
        columns=columns,
        breaks=[breaks.get(scan) for scan in range(count)] if breaks else [],
        examples=[each | {"scan": numbers[each["scan"]]} for each in drift.examples if each["scan"] in numbers],
        map_before=None,
        noise_maps=None,
    )
