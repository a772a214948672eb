"""The check that halves of the data differ as the noise model says."""

import numpy as np

from undrift import Check
from undrift_steps.checks.scales import Bands, Comparison
from undrift_steps.checks.wording import Wording

_CHANCE = 0.002  # that a right model fails this check, over all splits and scales
_HALVES = {"scans": "The scans", "directions": "The scan directions", "detectors": "The halves of the detectors"}
_REMEDIES = {
    "scans": "Look for stripes in the layer half_difference. Drop a bad scan or leg with the step `flag`.",
    "directions": "Look for stripes in the layer half_difference. Drop a bad leg with the step `flag`.",
    "detectors": "Look for bad detectors with Timelines.plot(), and drop them with the step `flag`.",
}
_WHITE_REMEDY = "The noise is not white: make the map with the step `gls_map`, with `noise_maps: 2`."


def worst_split(comparisons: dict[str, Comparison]) -> str:
    """The split with the most noise beyond the model; of equal ones, the first."""
    return max(comparisons, key=lambda split: max(np.round(comparisons[split].likely_ratio().max()), 1))


def check_halves(
    comparisons: dict[str, Comparison], bands: Bands, white: float, limit: float, is_white: bool, words: Wording
) -> tuple[Check, str]:
    """The check, and a sentence on the scales that can be trusted.

    `white` is the usual white-noise error, and `is_white` says whether the model has no other noise.
    """
    threshold = _CHANCE / (len(comparisons) * bands.count)
    failing = {
        split: (comparison.likely_ratio() > limit**2) & (comparison.chance() < threshold)
        for split, comparison in comparisons.items()
    }
    failed = [split for split in comparisons if failing[split].any()]
    split = max(failed or comparisons, key=lambda split: comparisons[split].likely_ratio().max())
    ratios = np.sqrt(comparisons[split].likely_ratio())
    model = "white noise" if is_white else "the noise model"
    largest = words.length(2 * bands.scales[-1])
    if not failed:
        finding = (
            f"Halves by {_joined(list(comparisons))} differ by at most {ratios.max():.2f} times what {model} says."
        )
        trust = f"Halves of the data agree on all scales from a pixel to {largest}."
        return Check("halves", True, finding, value=float(min(ratios.max(), limit)), limit=limit), trust
    band = int(np.argmax(ratios * failing[split]))
    size = white * np.sqrt(np.maximum(comparisons[split].excess, 0).sum())
    finding = (
        f"{_HALVES[split]} differ by {ratios[band]:.1f} times what {model} says, on scales near "
        f"{words.length(1.5 * bands.scales[band])}: an extra {words.brightness(size)} rms. The errors include it, but "
        "not what both halves share."
    )
    bad = np.flatnonzero(np.any(list(failing.values()), axis=0))
    if bad[0] > 0:
        trust = (
            f"Halves of the data agree on scales below {words.length(bands.scales[bad[0]])}; doubt larger structure."
        )
    else:
        trust = "Halves of the data disagree even from pixel to pixel; doubt structure that is only a few errors high."
    remedy = _WHITE_REMEDY if is_white else _REMEDIES[split]
    return Check("halves", False, finding, remedy, float(ratios[band]), limit), trust


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
