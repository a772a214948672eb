"""Write maps as FITS."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from undrift import OutputPath, SkyMap, step


@step
def write_fits(
    sky: SkyMap,
    *,
    path: Annotated[OutputPath, Field(description="In a run, relative to the output folder.")] = Path("map.fits"),
) -> None:
    """Write the map as FITS, with the HDUs image, error and coverage, as in the Herschel archive.

    Each further layer of the map gets an HDU of its own. The headers hold the sky coordinates, unit, target, dates,
    frequency, history and checksums. CONVERGE is F if any solve behind the map stopped short. `undrift.load`
    reads the file back.

    BMAJ and BMIN are those of the Gaussian that has the beam's area, so that CASA, CARTA and spectral-cube measure the
    right flux. For SPIRE that is wider than the main lobe, whose width is in BEAMFWHM.
    """
    sky.save(path, format="fits")
