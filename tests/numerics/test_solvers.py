"""The small solvers, beside NumPy's."""

import jax
import numpy as np
import pytest

from jonc.numerics import solvers


@pytest.mark.parametrize("shape", [(3, 1), (3, 2), (2, 5), (9, 6)])
def test_singular_axes_match_numpys_in_any_units_and_at_any_rank(shape):
    rng, found = np.random.default_rng(0), jax.jit(solvers.singular_axes)
    for rank in range(min(shape) + 1):
        matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
        matrix *= 10.0 ** rng.integers(-3, 3, shape[1]) * 10.0 ** rng.integers(-200, 200)
        (values, axes), expected = found(matrix), np.linalg.svd(matrix, compute_uv=False)
        size = expected[0] or 1
        np.testing.assert_allclose(values[: len(expected)] / size, expected / size, atol=1e-14)
        np.testing.assert_allclose(axes @ axes.T, np.eye(shape[1]), atol=1e-14)
        stretched = matrix / size @ axes.T
        np.testing.assert_allclose(stretched.T @ stretched, np.diag(values / size) ** 2, atol=1e-14)
