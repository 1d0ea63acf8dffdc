import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jonc.numerics import linalg, solvers


@given(st.sampled_from([1, 3, 9]), st.integers(0, 999))
def test_products_match_numpy_below_and_above_the_size_threshold(n, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, n, n))
    np.testing.assert_allclose(linalg.matmul(jnp.array(a), jnp.array(b)), a @ b, atol=1e-13)
    np.testing.assert_allclose(linalg.matvec(jnp.array(a), jnp.array(b[0])), a @ b[0], atol=1e-13)


@given(st.sampled_from([3, 8]), st.integers(0, 3), st.integers(0, 999))
def test_a_singular_system_gets_a_solution(n, rank, seed):
    rng = np.random.default_rng(seed)
    root = rng.integers(-3, 4, size=(n, rank)).astype(float)
    right = root @ root.T @ rng.normal(size=n)
    solution = jax.jit(solvers.solve_semidefinite)(root @ root.T, right)
    np.testing.assert_allclose(root @ root.T @ solution, right, atol=1e-9)


@given(st.sampled_from([1, 2, 3, 9]), st.integers(0, 999))
def test_the_inverse_pivots(n, seed):
    matrix = np.random.default_rng(seed).normal(size=(n, n)) * (1 - np.eye(n) * (n > 1))
    np.testing.assert_allclose(jax.jit(solvers.inverse)(matrix), np.linalg.inv(matrix), rtol=1e-8, atol=1e-10)


@given(st.sampled_from([2, 7, 60]), st.integers(0, 999))
def test_a_precise_product_keeps_what_is_left_when_terms_cancel(k, seed):
    rng = np.random.default_rng(seed)
    a, b = (
        np.float32(rng.normal(size=(3, k)) * 10.0 ** rng.integers(-6, 6, (3, 1))),
        np.float32(rng.normal(size=(k, 1))),
    )
    a, b = np.hstack([a, a @ b]), np.vstack([b, np.float32([[-1]])])
    error = jax.jit(linalg.precise_matmul)(a, b) - a.astype(float) @ b.astype(float)
    assert (np.abs(error) <= 1e-10 * np.abs(a) @ np.abs(b)).all()


def test_a_million_float32_terms_do_not_drift(float32):
    start = linalg.RunningSum.zeros_like(jnp.zeros(()))
    total = jax.lax.fori_loop(0, 10**6, lambda _, total: total.add(jnp.float32(0.1)), start)
    np.testing.assert_allclose(total.value, 1e5, rtol=2e-7)


def test_a_variation_keeps_each_trials_slopes_whichever_axis_is_mapped():
    weights = np.arange(9.0).reshape(3, 3)
    mapped = jax.jit(jax.vmap(linalg.variation, in_axes=1))
    np.testing.assert_array_equal(jax.grad(lambda x: (mapped(x) * weights).sum())(jnp.ones((3, 3))), weights.T)
