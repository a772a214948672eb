"""What steps are built from: binning a map, scanning it back, data minus sky and placing samples."""

import undrift_steps.toolkit.compiling  # noqa: F401 - it listens to numba
from undrift_steps.toolkit.archives import is_archive, unpacked
from undrift_steps.toolkit.bands import (
    BANDS,
    SUBARRAY_SIDE,
    Band,
    MissingBand,
    bands_named,
    by_observation,
    choose_band,
    pacs_columns,
)
from undrift_steps.toolkit.beams import beam_in_pixels
from undrift_steps.toolkit.brightness import conversion_factor, pixel_area, pixel_areas
from undrift_steps.toolkit.combine import combine, of_band
from undrift_steps.toolkit.fits_input import (
    FitsFile,
    columns_of,
    extension_header,
    is_fits,
    metadata,
    primary_header,
    text_of,
    unit_of,
)
from undrift_steps.toolkit.fitted_drift import Drift
from undrift_steps.toolkit.images import Circle, Image, inside, map_positions, read_grid, read_image
from undrift_steps.toolkit.input_files import check_whole, decompressed, distinct_files
from undrift_steps.toolkit.legs import find_legs
from undrift_steps.toolkit.memory import BINNING_MAPS, WORKING_BYTES, Maps, require_room_to_finish
from undrift_steps.toolkit.motion import Motion
from undrift_steps.toolkit.passes import bin_moments, grid_of, kernel_bytes, nothing_left, sky_map, stretches, with_flag
from undrift_steps.toolkit.pointing import Placer, directions_of, gnomonic_matrix, tangent_wcs
from undrift_steps.toolkit.residuals import Residuals
from undrift_steps.toolkit.spool import Spool, joined, number_runs

__all__ = [
    "BANDS",
    "BINNING_MAPS",
    "SUBARRAY_SIDE",
    "WORKING_BYTES",
    "Band",
    "Circle",
    "Drift",
    "FitsFile",
    "Image",
    "Maps",
    "MissingBand",
    "Motion",
    "Placer",
    "Residuals",
    "Spool",
    "bands_named",
    "beam_in_pixels",
    "bin_moments",
    "by_observation",
    "check_whole",
    "choose_band",
    "columns_of",
    "combine",
    "conversion_factor",
    "decompressed",
    "directions_of",
    "distinct_files",
    "extension_header",
    "find_legs",
    "gnomonic_matrix",
    "grid_of",
    "inside",
    "is_archive",
    "is_fits",
    "joined",
    "kernel_bytes",
    "map_positions",
    "metadata",
    "nothing_left",
    "number_runs",
    "of_band",
    "pacs_columns",
    "pixel_area",
    "pixel_areas",
    "primary_header",
    "read_grid",
    "read_image",
    "require_room_to_finish",
    "sky_map",
    "stretches",
    "tangent_wcs",
    "text_of",
    "unit_of",
    "unpacked",
    "with_flag",
]
