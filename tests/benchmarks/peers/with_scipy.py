"""SLS as one sparse least-squares problem, [P X] with unit columns, by LSMR. Building the matrix is timed."""

import time

import exchange
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

given = exchange.problem()
start = time.perf_counter()
(timelines, samples), width = given.signal.shape, given.order + 1
good = given.pixel >= 0
row, sample = np.nonzero(good)
hits = np.bincount(given.pixel[good], minlength=given.pixels)
scale = np.maximum(hits, 1) ** -0.5
waves = exchange.legendre(samples, given.order)
values, columns = np.empty((len(row), width + 1)), np.empty((len(row), width + 1), np.int32)
columns[:, 0] = given.pixel[good]
columns[:, 1:] = given.pixels + row[:, None] * width + np.arange(width)
values[:, 0], values[:, 1:] = scale[columns[:, 0]], (waves / np.linalg.norm(waves, axis=0))[sample]
starts = np.arange(len(row) + 1, dtype=np.int32) * (width + 1)
matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(row), given.pixels + timelines * width))
operator = LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)
solution = lsmr(operator, given.signal[good].astype(float), atol=given.tolerance, btol=given.tolerance, conlim=0)[0]
exchange.answer(np.where(hits > 0, solution[: given.pixels] * scale, np.nan), time.perf_counter() - start)
