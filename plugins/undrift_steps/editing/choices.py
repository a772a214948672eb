"""Which scans, detectors, legs and times a user means."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from undrift import Duration, Scan, Timelines, UndriftError
from undrift.sdk import suggest

_NUMBERS = re.compile(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?")
_LONGEST_RANGE = 1_000_000
_MOST_LISTED = 12  # values in a message


def _expanded(value: Any) -> Any:
    """A list, from one item or from text such as '3,7-9'. Items that are not numbers stay as they are."""
    if isinstance(value, dict):
        return {column: np.atleast_1d(values).tolist() for column, values in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return None
    items: list[Any] = []
    for item in value if isinstance(value, list | tuple | range | set) else [value]:
        if isinstance(item, bool | np.bool_):
            raise ValueError("give numbers, not true or false")
        for part in item.split(",") if isinstance(item, str) else [item]:
            if not (isinstance(part, str) and (match := _NUMBERS.fullmatch(part))):
                items.append(part.strip() if isinstance(part, str) else part)
                continue
            first, last = int(match[1]), int(match[2] or match[1])
            if not 0 <= last - first < _LONGEST_RANGE:
                raise ValueError("a range goes upward, as 3-7 does")
            items += range(first, last + 1)
    return items


def _as_ranges(value: Any) -> Any:
    """A list of ranges of time, also from one range, and from text such as '120-135,200-210'."""
    if isinstance(value, str):
        return [re.split(r"(?<![eE])-", part) for part in value.split(",")] if "-" in value else [value.split(",")]
    if isinstance(value, np.ndarray) and not hasattr(value, "unit"):
        value = value.tolist()
    is_one = isinstance(value, list | tuple) and value and not any(isinstance(item, list | tuple) for item in value)
    return [value] if is_one else value


_ANY_NUMBERS = WithJsonSchema({"type": ["integer", "string", "array"]})
Numbers = Annotated[list[Annotated[int, Field(ge=0)]], BeforeValidator(_expanded), _ANY_NUMBERS]
Scans = Annotated[Numbers | None, Field(description="Numbers from 0, in the order of reading, such as 1 or 0,2-4.")]
Legs = Annotated[
    Numbers | None, Field(description="Numbers from 1 in each scan, such as 7 or 3,7-9; 0 is between legs.")
]
Detectors = Annotated[
    Annotated[
        list[int | str] | dict[str, list[Any]],
        BeforeValidator(_expanded),
        WithJsonSchema({"type": ["integer", "string", "array", "object"]}),
    ]
    | None,
    Field(description="Numbers from 0; names; or values of detector columns, such as {subarray: [2, 3]}."),
]
Times = Annotated[
    Annotated[
        list[tuple[Duration, Duration]], BeforeValidator(_as_ranges), WithJsonSchema({"type": ["array", "string"]})
    ]
    | None,
    Field(description="Seconds from the start of each scan: 120-135, [120, 135] or a list of such."),
]


class Choice(BaseModel):
    """Some samples: those that meet every condition given."""

    model_config = ConfigDict(extra="forbid")
    scans: Scans = None
    detectors: Detectors = None
    legs: Legs = None
    times: Times = None


@dataclass(frozen=True)
class Part:
    """The chosen `detectors` and `samples` of one scan, each as a mask."""

    detectors: np.ndarray
    samples: np.ndarray


def parts_of(data: Timelines, choice: Choice) -> dict[int, Part]:
    """What is chosen of each scan that has any. A number or a name that no chosen scan has is an error."""
    indices = range(len(data.scans)) if choice.scans is None else sorted(set(choice.scans))
    _require(indices, range(len(data.scans)), "scan")
    scans = {index: data.scans[index] for index in indices}
    if not scans:
        return {}
    _check_detectors(choice.detectors, list(scans.values()))
    if choice.legs is not None:
        _require(choice.legs, np.unique(np.concatenate([scan.leg for scan in scans.values()])).tolist(), "leg")
    _check_times(choice.times or [], list(scans.values()))
    parts = {index: Part(_detectors(scan, choice.detectors), _samples(scan, choice)) for index, scan in scans.items()}
    return {index: part for index, part in parts.items() if part.detectors.any() and part.samples.any()}


def _detectors(scan: Scan, chosen: Any) -> np.ndarray:
    count = scan.shape[0]
    if chosen is None:
        return np.ones(count, bool)
    if isinstance(chosen, dict):
        return np.all([np.ones(count, bool), *(_has(scan, *item) for item in chosen.items())], axis=0)
    numbers = [item for item in chosen if isinstance(item, int)]
    return np.isin(np.arange(count), numbers) | _has(scan, "name", [item for item in chosen if isinstance(item, str)])


def _has(scan: Scan, column: str, values: list[Any]) -> np.ndarray:
    """Which detectors have one of the values in a column."""
    if column not in scan.detectors or scan.detectors[column].ndim > 1:
        return np.zeros(scan.shape[0], bool)
    wanted = set(map(_spelling, values))
    return np.array([_spelling(value) in wanted for value in scan.detectors[column].tolist()])


def _spelling(value: Any) -> str:
    """So that 2, 2.0 and '2' are the same, and so are PSWA1 and pswa1."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return (value.decode() if isinstance(value, bytes) else str(value)).strip().lower()


def _samples(scan: Scan, choice: Choice) -> np.ndarray:
    chosen = np.ones(scan.shape[1], bool) if choice.legs is None else np.isin(scan.leg, choice.legs)
    if choice.times is not None:
        elapsed = _elapsed(scan)
        in_range = np.zeros_like(chosen)
        for start, stop in choice.times:
            in_range |= (elapsed >= start) & (elapsed <= stop)
        chosen &= in_range
    return chosen


def _elapsed(scan: Scan) -> np.ndarray:
    return scan.time - np.nanmin(scan.time)


def _check_detectors(chosen: Any, scans: list[Scan]) -> None:
    if isinstance(chosen, list):
        numbers = [item for item in chosen if isinstance(item, int)]
        _require(numbers, range(max(scan.shape[0] for scan in scans)), "detector")
        names = [item for item in chosen if isinstance(item, str)]
        chosen = {"name": names} if names else {}
    columns = {name for scan in scans for name, column in scan.detectors.items() if column.ndim == 1}
    for name, values in (chosen or {}).items():
        if name not in columns:
            raise UndriftError(
                f"The detectors have no column '{name}'. Give their numbers, or a column. {suggest(name, columns)}"
            )
        present = [value for scan in scans if name in scan.detectors for value in scan.detectors[name].tolist()]
        known = list(dict.fromkeys(map(_spelling, present)))
        for value in values:
            if _spelling(value) not in known:
                raise UndriftError(
                    f"No detector has the {name} {value}. There are: {_listed(list(dict.fromkeys(present)))}."
                )


def _check_times(times: list[tuple[float, float]], scans: list[Scan]) -> None:
    longest = max(float(np.nanmax(_elapsed(scan))) for scan in scans)
    for start, stop in times:
        if stop < start or stop < 0 or start > longest:
            raise UndriftError(
                f"No time lies from {start:g} to {stop:g}. Times count from the start of each scan, up to {longest:g}."
            )


def _require(wanted: Iterable[int], present: Iterable[int], noun: str) -> None:
    numbers = list(present)
    if missing := sorted(set(wanted) - set(numbers)):
        unbroken = len(numbers) == numbers[-1] - numbers[0] + 1
        if len(numbers) == 1:
            known = f"The only {noun} is {numbers[0]}"
        else:
            known = f"The {noun}s are {f'{numbers[0]} to {numbers[-1]}' if unbroken else _listed(numbers)}"
        raise UndriftError(f"There is no {noun} {missing[0]}. {known}.")


def _listed(values: list[Any]) -> str:
    shown = values if len(values) <= _MOST_LISTED else [*values[: _MOST_LISTED - 1], "...", values[-1]]
    return ", ".join(map(str, shown))
