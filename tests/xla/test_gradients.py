"""What the kernels do to a backward pass: the slopes that they keep, and the values that they do not store."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jonc._xla.entrywise import variation
from jonc._xla.recomputing import recomputed
from jonc.numerics.linalg import dot


def test_a_variation_is_zero_and_keeps_two_orders_of_slopes_inside_a_scan():
    def total(x):
        return jax.lax.scan(lambda total, k: (total + variation(k * x**3), None), 0.0, jnp.arange(4.0))[0]

    assert total(jnp.inf) == 0
    assert jax.grad(total)(2.0) == pytest.approx(6 * 3 * 2.0**2)
    assert jax.grad(jax.grad(total))(2.0) == pytest.approx(6 * 6 * 2.0)


def test_a_gradient_does_not_store_at_every_turn_what_a_loop_only_passes_on():
    table, turns = np.linspace(0, 1, 1000), 200
    body = recomputed(lambda carry, _: ((jnp.sin(carry[0] * carry[1].mean()), carry[1]), None))

    def last(x, table):
        return jax.lax.scan(body, (x, table), length=turns)[0][0]

    slope = jax.jit(jax.grad(last)).lower(1.0, table).compile()
    assert slope.memory_analysis().temp_size_in_bytes < table.nbytes * turns / 10
    x, expected = 1.0, 1.0
    for _ in range(turns):
        x, expected = np.sin(x / 2), expected * np.cos(x / 2) / 2
    np.testing.assert_allclose(slope(1.0, table), expected, rtol=1e-10)


def test_the_slopes_of_many_short_sums_are_those_of_a_plain_sum():
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(400, 2, 3)), rng.normal(size=(400, 1, 3))
    slopes = jax.grad(lambda vectors: jnp.sin(dot(matrices, vectors)).sum())(vectors)
    expected = np.einsum("ki,kij->kj", np.cos((matrices * vectors).sum(axis=-1)), matrices)
    np.testing.assert_allclose(slopes[:, 0], expected, atol=1e-13)
