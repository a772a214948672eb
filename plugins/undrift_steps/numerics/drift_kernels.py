"""The drift matrix X, and its products with the pointing P, on a block of timelines.

X is never formed. Time is cut into pieces, in each of which the same few waveforms are active, and a timeline into
tracks, each with one drift. On piece j of track t, waveform k has the coefficient base[t, k] + offset[j, k].

Maps have one more pixel than the grid. Samples that are out of the fit go there, so that no inner loop branches.
Loops go piece by piece over all tracks: the waveforms and the patch of sky under the array then stay in cache.
"""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import kernel

LONGEST_PIECE = 1024
TILE = 16  # pixels


class Design(NamedTuple):
    """X on a block."""

    waves: np.ndarray  # (width, samples)
    edges: np.ndarray  # (pieces + 1,)
    offset: np.ndarray  # (pieces, width)
    tracks: np.ndarray  # (tracks, 3): row in the block, first sample, last sample + 1
    base: np.ndarray  # (tracks, width)


class Samples(NamedTuple):
    """P and W on a block. A sample with any flag is out of the fit. Flags and weights are in `compact` form."""

    pixel: np.ndarray
    flags: np.ndarray
    weights: np.ndarray


@kernel
def _span(design: Design, piece: int, track: int) -> tuple[int, int, int]:
    start = max(design.edges[piece], design.tracks[track, 1])
    return design.tracks[track, 0], start, min(design.edges[piece + 1], design.tracks[track, 2])


@kernel
def _index(index: np.ndarray, samples: Samples, row: int, start: int, stop: int, spare: int) -> None:
    """Each sample's pixel, or `spare` if it is out of the fit."""
    pixel, last = samples.pixel[row, start:stop], np.uint32(spare)
    if samples.flags.shape[1] > 1:
        flags = samples.flags[row, start:stop]
        for i in range(len(pixel)):
            index[i] = min(np.uint32(pixel[i]), last) if flags[i] == 0 else last
    else:
        for i in range(len(pixel)):
            index[i] = min(np.uint32(pixel[i]), last)
        if samples.flags[row, 0]:
            index[:] = last
    if samples.weights.shape[1] > 1:
        weights = samples.weights[row, start:stop]
        for i in range(len(pixel)):
            index[i] = index[i] if weights[i] > 0 else last
    elif not samples.weights[row, 0] > 0:
        index[:] = last


@kernel
def _weights(out: np.ndarray, index: np.ndarray, samples: Samples, row: int, start: int, stop: int, spare: int) -> int:
    """Each sample's weight in the fit. Returns how many are in it."""
    count, last = 0, np.uint32(spare)
    if samples.weights.shape[1] > 1:
        weights = samples.weights[row, start:stop]
        for i in range(stop - start):
            out[i] = weights[i] if index[i] != last else 0.0
    else:
        weight = samples.weights[row, 0]
        for i in range(stop - start):
            out[i] = weight if index[i] != last else 0.0
    for i in range(stop - start):
        count += index[i] != last
    return count


@kernel
def _synthesise(out: np.ndarray, waves: np.ndarray, start: int, stop: int, amplitudes: np.ndarray) -> None:
    """out = amplitudes @ waves[:, start:stop], four waveforms at a time."""
    width = len(waves)
    for k in range(0, width, 4):
        k1, k2, k3 = min(k + 1, width - 1), min(k + 2, width - 1), min(k + 3, width - 1)
        w0, w1, w2, w3 = waves[k, start:stop], waves[k1, start:stop], waves[k2, start:stop], waves[k3, start:stop]
        a0, a1, a2, a3 = (
            amplitudes[k],
            amplitudes[k1] * (k1 > k),
            amplitudes[k2] * (k2 > k1),
            amplitudes[k3] * (k3 > k2),
        )
        if k == 0:
            for i in range(len(w0)):
                out[i] = a0 * w0[i] + a1 * w1[i] + a2 * w2[i] + a3 * w3[i]
        else:
            for i in range(len(w0)):
                out[i] += a0 * w0[i] + a1 * w1[i] + a2 * w2[i] + a3 * w3[i]


@kernel
def _analyse(out: np.ndarray, waves: np.ndarray, start: int, stop: int, values: np.ndarray) -> None:
    """out = waves[:, start:stop] @ values, four waveforms at a time."""
    width = len(waves)
    for k in range(0, width, 4):
        k1, k2, k3 = min(k + 1, width - 1), min(k + 2, width - 1), min(k + 3, width - 1)
        w0, w1, w2, w3 = waves[k, start:stop], waves[k1, start:stop], waves[k2, start:stop], waves[k3, start:stop]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(w0)):
            s0 += w0[i] * values[i]
            s1 += w1[i] * values[i]
            s2 += w2[i] * values[i]
            s3 += w3[i] * values[i]
        out[k3], out[k2], out[k1], out[k] = s3, s2, s1, s0


@kernel
def scatter(maps: np.ndarray, coefficients: np.ndarray, design: Design, samples: Samples) -> None:
    """maps += P'W X a, for each row a of `coefficients`."""
    index, drift = np.empty(LONGEST_PIECE, np.uint32), np.empty(LONGEST_PIECE)
    amplitudes, uneven = np.empty(len(design.waves)), samples.weights.shape[1] > 1
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            if start >= stop:
                continue
            _index(index, samples, row, start, stop, maps.shape[1] - 1)
            scale = 1.0 if uneven else samples.weights[row, 0]
            for lane in range(len(maps)):
                for k in range(len(amplitudes)):
                    amplitudes[k] = scale * coefficients[lane, design.base[track, k] + design.offset[piece, k]]
                _synthesise(drift, design.waves, start, stop, amplitudes)
                if uneven:
                    weights = samples.weights[row, start:stop]
                    for i in range(len(weights)):
                        drift[i] *= weights[i]
                image = maps[lane]
                for i in range(stop - start):
                    image[index[i]] += drift[i]


@kernel
def gather(coefficients: np.ndarray, maps: np.ndarray, design: Design, samples: Samples) -> None:
    """coefficients += X'W P m, for each row m of `maps`, whose spare pixel must be zero."""
    index, sky = np.empty(LONGEST_PIECE, np.uint32), np.empty(LONGEST_PIECE)
    sums, uneven, spare = np.empty(len(design.waves)), samples.weights.shape[1] > 1, maps.shape[1] - 1
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            scale = 1.0 if uneven else samples.weights[row, 0]
            if start >= stop or not 0 < scale < np.inf:
                continue
            _index(index, samples, row, start, stop, spare)
            for lane in range(len(maps)):
                image = maps[lane]
                for i in range(stop - start):
                    sky[i] = image[index[i]]
                if uneven:
                    weights = samples.weights[row, start:stop]
                    for i in range(len(weights)):
                        sky[i] = sky[i] * weights[i] if index[i] != spare else 0.0
                _analyse(sums, design.waves, start, stop, sky)
                for k in range(len(sums)):
                    coefficients[lane, design.base[track, k] + design.offset[piece, k]] += scale * sums[k]


@kernel
def normal_sums(
    binned: np.ndarray,
    projected: np.ndarray,
    totals: np.ndarray,
    grams: np.ndarray,
    signal: np.ndarray,
    design: Design,
    samples: Samples,
) -> None:
    """Add P'W1 and P'Wd to `binned`, (pixels + 1, 2); X'Wd to `projected`; and the count and d'Wd to `totals`.

    `grams`, (pieces, tracks, width, width), gets X'WX of each piece of each track.
    """
    index, weights = np.empty(LONGEST_PIECE, np.uint32), np.empty(LONGEST_PIECE)
    weighted, width, spare = np.empty(LONGEST_PIECE), len(design.waves), len(binned) - 1
    sums, whole, pairs = np.empty(width), np.empty((width, width)), binned.reshape(-1)
    for piece in range(len(design.offset)):
        first, last = design.edges[piece], design.edges[piece + 1]
        for k in range(width):
            weighted[: last - first] = design.waves[k, first:last]
            _analyse(whole[k], design.waves, first, last, weighted)
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            if start >= stop:
                continue
            _index(index, samples, row, start, stop, spare)
            count = _weights(weights, index, samples, row, start, stop, spare)
            if count == last - first and samples.weights.shape[1] == 1:
                for k in range(width):
                    for j in range(width):
                        grams[piece, track, k, j] = weights[0] * whole[k, j]
            else:
                for k in range(width):
                    wave = design.waves[k, start:stop]
                    for i in range(len(wave)):
                        weighted[i] = weights[i] * wave[i]
                    _analyse(grams[piece, track, k], design.waves, start, stop, weighted)
            values, squares = signal[row, start:stop], 0.0
            for i in range(len(values)):
                value = np.float64(values[i]) if weights[i] > 0 else 0.0
                weighted[i] = weights[i] * value
                squares += weighted[i] * value
            totals[0] += count
            totals[1] += squares
            _analyse(sums, design.waves, start, stop, weighted)
            for k in range(width):
                projected[design.base[track, k] + design.offset[piece, k]] += sums[k]
            for i in range(len(values)):
                at = np.uint64(index[i]) * np.uint64(2)
                pairs[at] += weights[i]
                pairs[at + np.uint64(1)] += weighted[i]


@kernel
def add_band(band: np.ndarray, grams: np.ndarray, design: Design) -> None:
    """Add the first term's part of X'WX to `band`, where band[c, j] is the entry (c, c - j)."""
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            first = design.base[track, 0] + design.offset[piece, 0]
            for k in range(band.shape[1]):
                for j in range(k + 1):
                    band[first + k, j] += grams[piece, track, k, k - j]


@kernel
def scatter_waveforms(
    pool: np.ndarray,
    slots: np.ndarray,
    used: np.ndarray,
    cells: np.ndarray,
    design: Design,
    samples: Samples,
    size: int,
) -> bool:
    """Add to B = P'WX, kept as tiles: pool[slots[cell, tile]] is (TILE, width), for the columns of one cell.

    `cells` gives the cell of each (piece, track). Slot 0 means none. Returns False if the pool runs out.
    """
    index, weights = np.empty(LONGEST_PIECE, np.uint32), np.empty(LONGEST_PIECE)
    width, flat = np.uint64(len(design.waves)), pool.reshape(-1)
    across = np.empty((LONGEST_PIECE, len(design.waves)))
    for piece in range(len(design.offset)):
        first = design.edges[piece]
        across[: design.edges[piece + 1] - first] = design.waves[:, first : design.edges[piece + 1]].T
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            if start >= stop:
                continue
            _index(index, samples, row, start, stop, size)
            _weights(weights, index, samples, row, start, stop, size)
            own, waves = slots[cells[piece, track]], across[start - first :].reshape(-1)
            for i in range(np.uint64(stop - start)):
                tile = index[i] // np.uint32(TILE)
                if own[tile] == 0:
                    used[0] += 1
                    if used[0] >= len(pool):
                        return False
                    own[tile] = used[0]
                at, weight = (np.uint64(own[tile]) * np.uint64(TILE) + index[i] % np.uint32(TILE)) * width, weights[i]
                for k in range(width):
                    flat[at + k] += weight * waves[i * width + k]
    return True


@kernel
def unpack_tiles(rows: np.ndarray, first_tile: int, pool: np.ndarray, slots: np.ndarray, places: np.ndarray) -> None:
    """Add some tiles of B to `rows`, (pixels, columns). places[cell] are the cell's columns there."""
    for tile in range(len(rows) // TILE):
        for cell in range(len(slots)):
            slot = slots[cell, first_tile + tile]
            if slot > 0:
                for p in range(TILE):
                    for k in range(places.shape[1]):
                        rows[tile * TILE + p, places[cell, k]] += pool[slot, p, k]


@kernel
def subtract(out: np.ndarray, signal: np.ndarray, coefficients: np.ndarray, design: Design) -> None:
    """out = d - X a."""
    drift, amplitudes = np.empty(LONGEST_PIECE), np.empty(len(design.waves))
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            if start < stop:
                for k in range(len(amplitudes)):
                    amplitudes[k] = coefficients[design.base[track, k] + design.offset[piece, k]]
                _synthesise(drift, design.waves, start, stop, amplitudes)
                values, cleaned = signal[row, start:stop], out[row, start:stop]
                for i in range(len(values)):
                    cleaned[i] = values[i] - drift[i]


@kernel
def leverage(out: np.ndarray, factor: np.ndarray, design: Design, samples: Samples, bits: int) -> None:
    """For samples whose flags are `bits`: the variance of the first term's fit there, over that of one sample.

    `factor` is the band of the Cholesky factor of X'WX. A waveform that the fit had to drop gives infinity.
    """
    width, solved = factor.shape[1], np.empty(factor.shape[1])
    flag_stride, weight_stride = samples.flags.shape[1] > 1, samples.weights.shape[1] > 1
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            first = design.base[track, 0] + design.offset[piece, 0]
            for i in range(start, stop):
                if samples.flags[row, i * flag_stride] == bits:
                    total = 0.0
                    for k in range(width):
                        rest = design.waves[k, i]
                        for j in range(k):
                            rest -= factor[first + k, k - j] * solved[j]
                        pivot = factor[first + k, 0]
                        solved[k] = rest / pivot if pivot > 0 else 0.0
                        total += solved[k] ** 2 if pivot > 0 or abs(rest) < 1e-3 else np.inf
                    out[row, i] = total * samples.weights[row, i * weight_stride]


@kernel
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _unite(parents: np.ndarray, one: int, other: int) -> None:
    one, other = _root(parents, one), _root(parents, other)
    parents[max(one, other)] = min(one, other)


@kernel
def link(parents: np.ndarray, design: Design, samples: Samples, size: int, width: int) -> None:
    """Unite, in a forest of `size` pixels and then the first term's coefficients, all that share a sample."""
    index = np.empty(LONGEST_PIECE, np.uint32)
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _span(design, piece, track)
            if start >= stop:
                continue
            _index(index, samples, row, start, stop, size)
            node, previous = size + design.base[track, 0] + design.offset[piece, 0], size
            for i in range(stop - start):
                if index[i] != previous and index[i] != size:
                    previous = index[i]
                    _unite(parents, node, np.int64(previous))
            for k in range(1, width if previous != size else 0):
                _unite(parents, node, node + k)


@kernel
def merge_forests(parents: np.ndarray, other: np.ndarray) -> None:
    """Unite in `parents` all that is united in `other`, and point each node at its root."""
    for node in range(len(parents)):
        _unite(parents, node, np.int64(other[node]))
    for node in range(len(parents)):
        parents[node] = _root(parents, node)
