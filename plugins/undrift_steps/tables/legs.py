"""The legs of a scan: from its column, or else from its files and its pointing."""

from itertools import pairwise

import numpy as np

from undrift import note
from undrift.sdk import counted
from undrift_steps.tables.contents import is_text
from undrift_steps.tables.request import Request
from undrift_steps.toolkit import find_legs, number_runs

_MAIN_LEG = 0.7  # one of several files is one leg if this share of it is, whatever hooks it has at its ends
_LEG_LIKE = 0.75  # rows labelled 0 are a leg if they last and reach this share of what the other legs do


def legs_from_labels(
    labels: np.ndarray, part: np.ndarray, ra: np.ndarray, dec: np.ndarray, request: Request
) -> np.ndarray:
    """Leg numbers from a column. `part` numbers the files, which part the legs unless the user named the column."""
    runs = number_runs(labels if is_text(labels) else np.nan_to_num(labels, nan=-1))
    if request.leg is None:
        runs = number_runs(runs + part * len(part))
    on_leg = labels != "" if is_text(labels) else labels > 0
    if not is_text(labels) and (labels == 0).any():
        on_leg |= (labels == 0) & _zero_is_a_leg(labels, runs, ra, dec, request)
    if not on_leg.all():
        note("Rows whose leg is 0, negative or empty lie between legs.")
    return number_runs(runs, on_leg)


def _zero_is_a_leg(labels: np.ndarray, runs: np.ndarray, ra: np.ndarray, dec: np.ndarray, request: Request) -> bool:
    """Whether the legs are numbered from 0. If 0 marks turnarounds, it comes again between the later legs."""
    first_rows = np.flatnonzero(np.diff(runs, prepend=0))
    sequence = labels[first_rows]
    counted_legs = sequence[sequence >= 0]
    if not counted_legs.any():
        return True
    following = counted_legs[1:][counted_legs[:-1] == 0]
    if counted_legs[0] != 0 or counted_legs[-1] == 0 or (following > counted_legs[counted_legs > 0].min()).any():
        return False
    last_rows = np.append(first_rows[1:], len(labels)) - 1
    east = (ra[last_rows] - ra[first_rows] + 180) % 360 - 180
    reach = np.nan_to_num(np.hypot(east * np.cos(np.radians(dec[first_rows])), dec[last_rows] - dec[first_rows]))
    sizes = (last_rows - first_rows + 1, reach)
    if all(size[sequence == 0].min() >= _LEG_LIKE * np.median(size[sequence > 0]) for size in sizes):
        note("The legs are numbered from 0, so 0 was taken as a leg like the others.")
        return True
    request.warn_once(
        "leg 0",
        f"A scan starts with {counted((labels == 0).sum(), 'row')} of leg 0, which is unlike the other legs "
        "and was taken to lie between legs. If it is a leg, number the legs from 1.",
    )
    return False


def legs_from_pointing(
    part: np.ndarray, ra: np.ndarray, dec: np.ndarray, time: np.ndarray | None, request: Request
) -> np.ndarray:
    """Leg numbers for rows that `part` divides into files, each of which holds one leg or more."""
    edges = [0, *(np.flatnonzero(np.diff(part)) + 1), len(part)]
    found = []
    for rows in (slice(*ends) for ends in pairwise(edges)):
        legs = find_legs(
            ra[rows], dec[rows], None if time is None else time[rows], keep_turns=request.turnarounds == "keep"
        )
        if len(edges) > 2 and np.bincount(legs).max() >= _MAIN_LEG * len(legs):
            legs = np.minimum(legs, 1)
        found.append(legs)
    if max(legs.max() for legs in found) > 1:
        note("Found the legs from the pointing.")
    within = np.concatenate(found)
    return number_runs(part * len(part) + within, within > 0)
