"""The cubes of PACS frames as timelines, and their masks as flags."""

from typing import Any

import numpy as np

from undrift import Flag, Rows, UndriftError, note
from undrift_steps.toolkit import FitsFile, text_of

_REASONS = {"BADPIX": Flag.DEAD, "BLIND": Flag.DEAD, "SATURAT": Flag.SATURATED, "GLITCH": Flag.GLITCH}
_SOURCE_MASKS = ("HIGHPASSMASK", "SOURCEMASK")  # HIPE's mappers mark bright sky with these, not bad samples
_WORD_BITS = 32


def timelines_of(file: FitsFile, cube: Any) -> Rows:
    """A cube (rows, columns, n) as (detectors, n), read when asked for."""
    height, width, length = cube.shape

    def read(detectors: slice) -> np.ndarray:
        parts = []
        for row in range(detectors.start // width, -(-detectors.stop // width)):
            columns = slice(max(detectors.start - row * width, 0), min(detectors.stop - row * width, width))
            parts.append(file.image(cube, row, columns))
        return np.concatenate(parts)

    return Rows((height * width, length), np.float32 if cube.header["BITPIX"] == -32 else np.float64, read)


def flags_of(file: FitsFile, shape: tuple[int, int, int], frame_flags: np.ndarray) -> Rows:
    """The flags of every sample: those of its frame, and one for each mask that marks it."""
    masks = _masks(file, shape)
    note(f"{file.path.name}: masks applied: {', '.join(hdu.name for hdu in masks) or 'none'}.")

    def read(detectors: slice) -> np.ndarray:
        flags = np.tile(frame_flags, (detectors.stop - detectors.start, 1))
        for hdu in masks:
            if len(hdu.shape) == 2:
                bits = file.image(hdu).reshape(-1, 1)[detectors] != 0
            else:
                words = timelines_of(file, hdu).read(detectors).astype(np.int64).astype("<u4")
                bits = np.unpackbits(words.view(np.uint8), axis=1, count=shape[2], bitorder="little")
            reason = next((flag for word, flag in _REASONS.items() if word in hdu.name.upper()), Flag.INPUT)
            flags |= bits * np.uint16(reason)
        return flags

    return Rows((shape[0] * shape[1], shape[2]), np.uint16, read)


def _masks(file: FitsFile, shape: tuple[int, int, int]) -> list[Any]:
    if (parent := file.find("Mask")) is None:
        return []
    packed = (*shape[:2], -(-shape[2] // _WORD_BITS))
    later = file.hdus[file.hdus.index(parent) + 1 :]
    masks = []
    for hdu in file.children(parent) or [hdu for hdu in later if hdu.is_image and hdu.shape == packed]:
        deactivated = "deactivated" in text_of(hdu.header.get("INFO____")).lower()
        if deactivated or not hdu.size or hdu.name.upper().endswith(_SOURCE_MASKS):
            continue
        if not hdu.is_image or hdu.shape not in (packed, shape[:2]):
            raise UndriftError(f"{file.path}: the mask {hdu.name} is not a bit-packed cube of shape {packed}.")
        masks.append(hdu)
    return masks
