"""The map of weighted means."""

from undrift import SkyMap, Timelines, step
from undrift_steps.toolkit import Maps, bin_moments, sky_map


@step(memory=Maps())
def naive_map(data: Timelines) -> SkyMap:
    """Average the good samples in each pixel, by their weights.

    The error comes from the scatter of the samples in the pixel, pooled with that of a typical pixel. It takes the
    noise to be white. Image and error are NaN where nothing was observed.
    """
    return sky_map(data, bin_moments(data))
