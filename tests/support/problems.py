"""Small problems, and the paper's dense formula for them."""

import numpy as np

from undrift import Flag, Grid, Scan, Timelines

GRID = Grid(shape=(6, 7))


def random_scan(random, detectors, legs, *, bad=0.1, weights=None, start=0.0, dtype=float):
    """Random pointing, so that every timeline crosses every other; uneven time, with gaps between the legs."""
    leg = np.repeat(np.arange(1, len(legs) + 1), legs)
    time = start + np.cumsum(random.uniform(0.5, 1.5, len(leg))) + 40 * leg
    shape = (detectors, len(leg))
    pixel = random.integers(-1, GRID.size, shape)
    sky = np.random.default_rng(99).normal(size=GRID.size)
    drift = 100 * random.normal(size=(detectors, 3)) @ np.linspace(-1, 1, len(leg)) ** np.arange(3)[:, None]
    return Scan(
        (10 * sky[pixel] + drift + random.normal(size=shape)).astype(dtype),
        pixel=pixel,
        time=time,
        leg=leg,
        flags=random.random(shape) < bad if bad else None,
        weights={None: None, "detector": random.uniform(0.2, 5, detectors), "sample": random.uniform(0.2, 5, shape)}[
            weights
        ],
        detectors={"subarray": np.arange(detectors) % 2},
        waveforms={"thermometer": np.sin(time / 7)},
    )


def ragged(seed=0, **options):
    """Two scans that differ in length, legs and detectors."""
    random = np.random.default_rng(seed)
    return Timelines(
        [random_scan(random, 5, [60, 70, 55], **options), random_scan(random, 3, [431, 90], **options)], grid=GRID
    )


def flat(data, name="signal"):
    return np.concatenate([np.ravel(getattr(scan, name)) for scan in data.scans])


def sample_weights(scan):
    weights = np.ones(scan.shape) if scan.weights is None else np.reshape(scan.weights, (scan.shape[0], -1))
    weights = weights * (1 if scan.leg_weights is None else scan.leg_weights[:, scan.leg])
    return np.broadcast_to(weights, scan.shape)


def fit_weights(data):
    """W: zero for the samples that are out of the fit."""
    weights = np.concatenate([sample_weights(scan).ravel() for scan in data.scans])
    return np.where((flat(data, "flags") == 0) & (flat(data, "pixel") >= 0), weights, 0)


def pointing_matrix(data):
    return 1.0 * (flat(data, "pixel")[:, None] == np.arange(data.grid.size))


def powers(order):
    return lambda time, scan, at: ((time - time.mean()) / (np.ptp(time) / 2 or 1)) ** np.arange(order + 1)[:, None]


def drift_matrix(data, waves, group_by="detector", per="scan"):
    """X, column by column. `waves(time, scan, at)` gives the waveforms of the samples `at`."""
    columns, start = [], 0
    for scan in data.scans:
        labels = {"detector": np.arange(scan.shape[0]), "array": np.zeros(scan.shape[0])} | scan.detectors
        stretches = [scan.leg == leg for leg in set(scan.leg) - {0}] if per == "leg" else [scan.leg >= 0]
        for group in set(labels[group_by]):
            for at in stretches:
                for wave in waves(scan.time[at], scan, at):
                    columns.append(np.zeros(data.size))
                    own = columns[-1][start : start + scan.signal.size].reshape(scan.shape)
                    own[np.ix_(labels[group_by] == group, at)] = wave
        start += scan.signal.size
    return np.array(columns).T


def dense_sls(data, basis):
    """d - X (X'WZX)^+ X'WZ d, with the constant that leaves the weighted mean of the data as it was."""
    weights = fit_weights(data)
    root, signal = np.sqrt(weights), np.where(weights > 0, flat(data), 0.0)
    pointing = root[:, None] * pointing_matrix(data)

    def project_out_signal(values):
        return values - pointing @ (np.linalg.pinv(pointing) @ values)

    estimable = project_out_signal(root[:, None] * basis)
    drift = basis @ (np.linalg.pinv(estimable, rtol=1e-10) @ project_out_signal(root * signal))
    return flat(data) - drift + np.average(drift, weights=weights)


def with_flags(data, where, flag=Flag.INPUT):
    """The timelines with a flag on the samples `where`, a list of boolean arrays."""
    return data.rewrite(lambda block: {"flags": block.flags | where[block.index][block.rows] * np.uint16(flag)})
