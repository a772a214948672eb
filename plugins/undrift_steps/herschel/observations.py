"""What a set of Herschel observations has in common."""

from collections.abc import Iterable
from typing import Any

from undrift import Scan
from undrift_steps.toolkit import Band


def observations_meta(band: Band, scans: Iterable[Scan]) -> dict[str, Any]:
    """The band's figures, with the observation ids and the target that the scans name."""
    metas = [scan.meta for scan in scans]
    ids = [meta["obs_id"] for meta in metas if meta.get("obs_id")]
    found = {
        "obs_ids": list(dict.fromkeys(int(number) if str(number).isdigit() else number for number in ids)),
        "object": next((meta["object"] for meta in metas if meta.get("object")), None),
    }
    return band.meta() | {key: value for key, value in found.items() if value}
