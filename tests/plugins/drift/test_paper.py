"""The paper's lemmas and its results on H, for any P and X."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from undrift import UndriftError
from undrift_steps import estimate_drift, project_onto_drift

SAMPLES = 40
methods = pytest.mark.parametrize("method", ["direct", "iterative"])


@st.composite
def problems(draw):
    """(d, P, X, the dimension of what P and X share). Either may have dependent columns."""
    random, is_complex = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.booleans())

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if is_complex else 0)

    shared, own, signals = draw(st.integers(0, 3)), draw(st.integers(1, 5)), draw(st.integers(3, 10))
    pointing = normal(SAMPLES, signals)
    basis = np.hstack([pointing @ normal(signals, shared), normal(SAMPLES, own)])
    basis = basis @ normal(shared + own, shared + own + draw(st.integers(0, 2)))
    pointing = np.hstack([pointing, pointing[:, : draw(st.integers(0, 2))]])
    return normal(SAMPLES), pointing, basis, shared


def projector(matrix):
    columns = linalg.orth(matrix, rcond=1e-10) if matrix.size else matrix
    return columns @ columns.conj().T


def outside(pointing):
    return np.eye(SAMPLES) - projector(pointing)


def dense_h(pointing, basis):
    """X (X'ZX)^+ X'Z, for X with orthonormal columns."""
    columns = linalg.orth(basis, rcond=1e-10)
    return columns @ np.linalg.pinv(outside(pointing) @ columns, rtol=1e-9)


def close(one, other):
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-8)


@methods
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@given(problem=problems())
def test_the_estimate_is_the_dense_formula(method, form, problem):
    data, pointing, basis, _ = problem
    estimate = estimate_drift(data, form(pointing), form(basis), method=method)
    close(estimate.drift, dense_h(pointing, basis) @ data)
    close(basis @ estimate.coefficients, estimate.drift)


@given(problem=problems())
def test_lemma_1_the_estimable_part_stays_independent_outside_the_signal(problem):
    data, pointing, basis, _ = problem
    estimable = estimate_drift(data, pointing, basis).estimable
    assert np.linalg.matrix_rank(outside(pointing) @ estimable, tol=1e-9) == estimable.shape[1] > 0


@given(problem=problems())
def test_lemma_2_it_spans_all_the_drift_that_is_outside_the_signal(problem):
    data, pointing, basis, _ = problem
    estimable = estimate_drift(data, pointing, basis).estimable
    close(projector(outside(pointing) @ estimable) @ outside(pointing) @ basis, outside(pointing) @ basis)


@pytest.mark.slow
@given(problem=problems())
def test_lemma_3_the_shared_part_is_the_intersection(problem):
    data, pointing, basis, shared = problem
    estimate = estimate_drift(data, pointing, basis)
    intersection = linalg.null_space(np.vstack([outside(pointing), outside(basis)]), rcond=1e-9)
    assert estimate.shared.shape[1] == shared
    close(projector(estimate.shared), projector(intersection))
    close(projector(np.hstack([estimate.shared, estimate.estimable])), projector(basis))


@methods
@given(problem=problems())
def test_h_is_idempotent_passes_the_signal_and_leaks_only_what_is_shared(method, problem):
    data, pointing, basis, _ = problem
    estimate = estimate_drift(data, pointing, basis, method=method)
    h = estimate.operator
    close(h @ (h @ data), h @ data)
    close(h @ pointing.sum(axis=1), 0)
    drift = basis.sum(axis=1)
    close(drift - h @ drift, projector(estimate.shared) @ drift)
    close(h.H @ data, dense_h(pointing, basis).conj().T @ data)


@given(problem=problems())
def test_the_noise_covariance(problem):
    data, pointing, basis, _ = problem
    estimate, update = estimate_drift(data, pointing, basis), np.eye(SAMPLES) - dense_h(pointing, basis)
    covariance = linalg.toeplitz(0.5 ** np.arange(SAMPLES))
    close(estimate.noise_covariance(covariance), update @ covariance @ update.conj().T)
    close(estimate.noise_covariance(2.0) @ data, 2 * update @ update.conj().T @ data)


@given(problem=problems())
def test_the_projection_into_the_drift_subspace(problem):
    data, _, basis, _ = problem
    close(project_onto_drift(data, basis), projector(basis) @ data)


@pytest.mark.slow
@methods
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_matrices_too_large_to_make_dense(method, form):
    random, (timelines, samples, pixels) = np.random.default_rng(0), (20, 4000, 1000)
    pixel = random.integers(pixels, size=timelines * samples)
    pointing = sparse.csr_array((np.ones(len(pixel)), (np.arange(len(pixel)), pixel)))
    basis = sparse.block_diag([sparse.csr_array(np.vander(np.linspace(-1, 1, samples), 2))] * timelines, "csr")
    drift = basis @ random.normal(size=basis.shape[1])
    estimate = estimate_drift(pointing @ random.normal(size=pixels) + drift, form(pointing), form(basis), method)
    assert np.ptp(estimate.drift - drift) < 1e-7


def test_weights_and_missing_samples():
    random = np.random.default_rng(0)
    data, pointing, basis = (random.normal(size=(SAMPLES, *more)) for more in ((), (5,), (3,)))
    weights = random.uniform(0.1, 10, SAMPLES)
    data[:4] = np.nan
    root = np.sqrt(weights[4:])
    joint = np.linalg.lstsq(root[:, None] * np.hstack([basis, pointing])[4:], root * data[4:])[0]
    close(estimate_drift(data, pointing, basis, weights=weights).coefficients, joint[:3])


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(UndriftError, match="a row for each of the 5 samples"):
        estimate_drift(np.ones(5), np.ones((4, 1)), np.ones((5, 1)))
