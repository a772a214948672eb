"""pysanepic as SLS (white weights and Legendre templates), or in the mode 'gls' as a 1/f map-maker."""

import time

import exchange
import numpy as np
import pysanepic

given = exchange.problem()


def solve(signal, pixel, pixels, iterations):
    (timelines, samples), width = signal.shape, given.order + 1
    length, templates = pysanepic.fast_fft_length(samples), []
    if given.mode == "gls":
        weights = pysanepic.one_over_f_weights(length, given.rate, 1.0, given.knee, given.slope)
        for line in pixel:  # an unknown for each flagged sample
            line[line < 0] = -1 - np.arange(np.count_nonzero(line < 0))
    else:
        weights = pysanepic.one_over_f_weights(length, 1.0, 1.0, 0.0, 1.0)
        waves = exchange.legendre(samples, given.order).T.copy()
        templates = [
            (row, wave, np.broadcast_to(row * width + number, samples))
            for row in range(timelines)
            for number, wave in enumerate(waves)
        ]
    options = {"nthreads": 2, "fft_lengths": length, "fft_dtype": np.float32, "overwrite_pix": True}
    system = pysanepic.GLS(list(pixel), None, [weights] * timelines, templates=templates, **options)
    # Its tolerance is on squared norms.
    solution, _ = system.solve(list(signal), tol=given.tolerance**2, maxiter=iterations, recompute_every=50)
    image = np.full(pixels, np.nan)
    image[: system.nobs] = np.where(system.hits > 0, solution[0], np.nan)
    return image


solve(given.signal[:2, :256].copy(), np.tile(np.arange(256, dtype=np.int32) % 8 - 1, (2, 1)), 7, 2)  # compiles
start = time.perf_counter()
exchange.answer(solve(given.signal, given.pixel, given.pixels, 1000), time.perf_counter() - start)
