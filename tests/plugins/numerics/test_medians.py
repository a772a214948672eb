"""Medians and scatters, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from undrift_steps.numerics import robust

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@given(arrays(st.sampled_from(["f4", "f8", "i2"]), array_shapes(max_dims=3, max_side=9)))
def test_the_median_of_any_numbers_is_the_middle_of_those_that_are_not_nan(values):
    ordered = np.sort(values if values.dtype.kind == "f" else values.astype(float))
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, rank // 2, axis=-1)[..., 0] for rank in (counts - 1, counts))
    np.testing.assert_array_equal(robust.nan_median(values), (lower + upper) / 2, strict=True)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("digits", [0, 9])
def test_medians_and_clipped_scatters_of_long_rows(dtype, digits):
    random = np.random.default_rng(0)
    values = (5 * random.standard_t(2, (20, 1001))).round(digits).astype(dtype)
    use = random.random(values.shape) < np.linspace(0, 1, 20)[:, None]
    used = np.where(use, values, np.nan).astype(float)
    np.testing.assert_array_equal(robust.median_where(values, use), np.nanmedian(used, axis=1))
    inside = abs(used) <= 4 * robust.SIGMA_PER_MAD * np.nanmedian(abs(used), axis=1, keepdims=True)
    expected = np.sqrt(np.mean(used**2, axis=1, where=inside) / 0.99893)
    np.testing.assert_allclose(robust.scatter_where(values, use), expected, rtol=1e-12)


def test_the_median_of_nothing_is_nan():
    assert np.isnan(robust.nan_median(np.empty((2, 0)))).all()
    assert robust.nan_median(np.empty((0, 3))).shape == (0,)
