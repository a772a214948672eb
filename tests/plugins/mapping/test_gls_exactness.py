"""GLS against the dense formula, with the covariance written out from the noise's description."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, linalg

from support.problems import GRID
from undrift import Flag, Scan, Timelines, resources
from undrift_steps import gls_map, sls_iterative
from undrift_steps.mapping.gls import step
from undrift_steps.mapping.gls.relaxation import relaxation_rates, relaxation_spectra, relaxation_variances
from undrift_steps.mapping.gls.system import GlsSystem

DETECTORS, LEGS, LEG_LENGTH = 11, 3, 30
SAMPLES = LEGS * LEG_LENGTH


def described_scan(random, gap=0, meta=None, columns=None, **arrays):
    leg, shape = np.repeat(np.arange(1, LEGS + 1), LEG_LENGTH), (DETECTORS, SAMPLES)
    pixel, bad = random.integers(GRID.size, size=shape), random.random(shape) < 0.1
    bad[1, 20:45] = bad[4] = True
    spectrum = {
        "noise_white": random.uniform(0.5, 2, DETECTORS),
        "noise_knee": random.uniform(0.02, 0.3, DETECTORS),
        "noise_slope": random.choice([1.0, 1.7], DETECTORS),
    }
    signal = np.where(bad, np.nan, pixel % 5 + random.normal(size=shape).cumsum(axis=1))
    time, detectors = np.arange(SAMPLES) + gap * leg, spectrum | (columns or {})
    return Scan(signal, pixel=pixel, flags=bad, time=time, leg=leg, detectors=detectors, meta=meta, **arrays)


def relaxing_covariance(time, rate, level):
    """That of a sum of decaying kicks, which has unit variance where `level` is 1 throughout."""
    response = np.tril(np.exp(-rate * abs(time - time[:, None])))
    kicks = level * (1 - np.exp(-2 * rate * np.diff(time, prepend=-np.inf)))
    return response * kicks @ response.T


def own_covariance(scan, row, polynomials):
    white, knee, slope = (scan.detectors[f"noise_{name}"][row : row + 1] for name in ("white", "knee", "slope"))
    lag = abs(scan.time - scan.time[:, None])
    lowest = polynomials / (2 * fft.next_fast_len(int(np.ptp(scan.time)) + 1, real=True))
    rates = relaxation_rates(lowest)
    variances = relaxation_variances(rates, lowest, knee, slope)[0]
    level = np.ones(SAMPLES) if scan.leg_weights is None else 1 / scan.leg_weights[row, scan.leg]
    level /= np.median(level)
    slow = (x * relaxing_covariance(scan.time, rate, level) for rate, x in zip(rates, variances, strict=True))
    covariance = np.diag(level) + sum(slow)
    if scan.weights is not None:
        weights = scan.weights[row]
        covariance += np.diag(np.median(weights[scan.flags[row] == 0]) / weights - 1)
    for line in scan.meta.get("noise_lines", ()):
        envelope = line["rms"] ** 2 * np.exp(-np.pi * line["width"] * lag)
        covariance += envelope * np.cos(2 * np.pi * line["frequency"] * lag)
    return white**2 * (covariance + scan.meta.get("leg_offsets", 0) ** 2 * (scan.leg == scan.leg[:, None]))


def free_waveforms(scan, row, polynomials):
    waves = np.vander((scan.time - scan.time.mean()) / SAMPLES, polynomials)
    if time := scan.meta.get("decay_time"):
        waves = np.hstack([waves, np.exp(-(scan.time - scan.time[0])[:, None] / [time / 1.3, time * 1.3])])
    starts = [0] if scan.breaks is None else [0, *scan.breaks[scan.breaks[:, 0] == row, 1]]
    return np.hstack([waves * (np.arange(SAMPLES) >= start)[:, None] for start in starts])


def dense_covariance(scan, polynomials):
    live = scan.flags.min(axis=1) == 0
    blocks = [own_covariance(scan, row, polynomials) if live[row] else np.eye(SAMPLES) for row in range(DETECTORS)]
    covariance, cosines = linalg.block_diag(*blocks), fft.dct(np.eye(SAMPLES), axis=0, norm="ortho")
    for number, component in enumerate(scan.meta.get("shared_noise", ())):
        group = scan.detectors.get(component["group_by"], np.zeros(DETECTORS))
        coupling = scan.detectors["noise_coupling"][:, number] * scan.detectors["noise_white"]
        power = (0.1 / (np.maximum(np.arange(SAMPLES), 1) / (2 * SAMPLES))) ** 2
        covariance += np.kron(np.outer(coupling, coupling) * (group == group[:, None]), cosines.T * power @ cosines)
    return covariance


def dense_gls(scan, polynomials=1):
    """The map, less its mean, and its covariance. A masked sample is a gap, and is then binned less its noise."""
    flags, signal, covariance = scan.flags.ravel(), scan.signal.ravel(), dense_covariance(scan, polynomials)
    good, masked = flags == 0, flags == Flag.MASKED
    free = linalg.block_diag(*(free_waveforms(scan, row, polynomials) for row in range(DETECTORS)))
    model = np.hstack([scan.pixel.reshape(-1, 1) == np.arange(GRID.size), free])
    weight = linalg.inv(covariance[np.ix_(good, good)])
    inverse = linalg.pinvh(model[good].T @ weight @ model[good], rtol=1e-13)
    solution = inverse @ model[good].T @ weight @ signal[good]
    noise = covariance[np.ix_(masked, good)] @ weight @ (signal[good] - model[good] @ solution)
    left, pixels = signal[masked] - model[masked] @ solution - noise, scan.pixel.ravel()[masked]
    weights = np.repeat(scan.detectors["noise_white"] ** -2, SAMPLES)[masked]
    for pixel in np.unique(pixels):
        solution[pixel] += np.average(left[pixels == pixel], weights=weights[pixels == pixel])
    centring = np.eye(GRID.size) - 1 / GRID.size
    return centring @ solution[: GRID.size], centring @ inverse[: GRID.size, : GRID.size] @ centring


def assert_equals_dense(data, polynomials=1, atol=5e-5):
    image = gls_map(data, tolerance=1e-11).image.ravel()
    np.testing.assert_allclose(image - image.mean(), dense_gls(data.scans[0], polynomials)[0], rtol=0, atol=atol)


def with_shared_noise(random):
    spectrum = {"frequency": np.array([1e-4, 1.0]), "power": np.array([1e6, 1e-2])}
    meta = {"shared_noise": [{"group_by": name} | spectrum for name in ("pattern", "line")]}
    columns = {"line": np.arange(DETECTORS) // 3, "noise_coupling": random.normal(1, 0.3, (DETECTORS, 2))}
    return described_scan(random, meta=meta, columns=columns)


CASES = {
    "gaps in time": lambda random: described_scan(random, gap=25),
    "a line": lambda random: described_scan(random, 7, {"noise_lines": [{"frequency": 0.13, "width": 0.01, "rms": 3}]}),
    "leg offsets": lambda random: described_scan(random, 7, {"leg_offsets": 2.0}),
    "a decay": lambda random: described_scan(random, 7, {"decay_time": 20.0}),
    "breaks": lambda random: described_scan(random, breaks=[(0, 40), (9, 30), (9, 61), (2, 40)]),
    "weights": lambda random: described_scan(random, weights=random.choice([0.25, 1, 1, 1, 2], (DETECTORS, SAMPLES))),
    "a noisy leg": lambda random: described_scan(random, 7, leg_weights=np.tile([2, 2, 0.5, 2], (DETECTORS, 1))),
    "shared noise": with_shared_noise,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_part_of_the_noise_model(case):
    assert_equals_dense(Timelines(CASES[case](np.random.default_rng(0)), grid=GRID))


@pytest.mark.parametrize("case", ["gaps in time", "breaks", "shared noise"])
def test_what_the_drift_fit_took_gets_no_weight(case):
    data = sls_iterative(Timelines(CASES[case](np.random.default_rng(1)), grid=GRID), order=2)
    assert_equals_dense(data, polynomials=3, atol=1e-4)


def test_a_masked_pixel_is_binned_less_the_noise_that_is_foretold_there():
    data = Timelines(described_scan(np.random.default_rng(2), gap=5), grid=GRID)
    mask = lambda block: (block.good & np.isin(block.pixel, [3, 17])) * np.uint16(Flag.MASKED)  # noqa: E731
    assert_equals_dense(data.rewrite(lambda block: {"flags": block.flags | mask(block)}), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gaps in time", "a line", "shared noise"])
def test_noise_maps_have_the_covariance_of_the_map(case):
    data = Timelines(CASES[case](np.random.default_rng(3)), grid=GRID)
    draws = gls_map(data, noise_maps=60).layers["noise"].reshape(60, -1)
    weight = linalg.pinvh(dense_gls(data.scans[0])[1], rtol=1e-9)
    assert np.mean(np.sum(draws @ weight * draws, axis=1)) / (GRID.size - 1) == pytest.approx(1, abs=0.1)


def test_a_draw_starts_when_another_ends_and_the_maps_are_those_made_one_by_one(monkeypatch):
    data, passes = Timelines(with_shared_noise(np.random.default_rng(4)), grid=GRID), []
    apply = GlsSystem.apply
    monkeypatch.setattr(GlsSystem, "apply", lambda own, asked: (passes.append(len(asked)), apply(own, asked))[1])
    shared = gls_map(data, noise_maps=6)
    assert passes == sorted(passes, reverse=True)
    assert passes[1] == 3
    monkeypatch.setattr(step, "_MOST_TOGETHER", 1)
    np.testing.assert_array_equal(gls_map(data, noise_maps=6).layers["noise"], shared.layers["noise"])


def test_threads_and_streaming_change_nothing(tmp_path):
    random = np.random.default_rng(4)
    data = Timelines([with_shared_noise(random), CASES["breaks"](random)], grid=GRID)
    with resources(threads=1):
        one = gls_map(data, noise_maps=2)
    with resources(threads=2, memory="560MB", scratch=tmp_path):
        other = gls_map(data, noise_maps=2)
    assert {"difference_scans", "difference_detectors"} < set(one.layers)
    for name, layer in one.layers.items():
        np.testing.assert_allclose(other.layers[name], layer, atol=1e-5)
    np.testing.assert_allclose(other.image, one.image, atol=1e-7)


@given(st.floats(1e-3, 0.4), st.floats(0.7, 2), st.floats(2e-6, 1e-3))
def test_a_few_states_make_a_power_law(knee, slope, lowest):
    rates, frequency = relaxation_rates(lowest), np.geomspace(2 * lowest, 0.5, 50)
    variances = relaxation_variances(rates, lowest, np.array([knee]), np.array([slope]))[0]
    ratio = (1 + variances @ relaxation_spectra(rates, frequency)) / (1 + (knee / frequency) ** slope)
    assert np.sqrt(np.mean(np.log(ratio) ** 2)) < 0.2
