import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jonc._xla.layout import vmap_inner
from jonc.numerics.linalg import dot

SHAPES = [((3,), (3,)), ((2, 1, 3), (4, 3)), ((2, 4, 1), (1,)), ((30, 2, 3), (3,)), ((2, 30), (30,))]


@given(st.sampled_from(SHAPES), st.integers(0, 999))
def test_its_values_and_two_orders_of_slopes_are_those_of_a_plain_sum(shapes, seed):
    a, b = (np.random.default_rng(seed + i).normal(size=shape) for i, shape in enumerate(shapes))
    np.testing.assert_allclose(dot(a, b), (a * b).sum(axis=-1), atol=1e-13)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-12), *slopes(a, b))


@jax.jit
def slopes(a, b):
    def of(product):
        def loss(a, b):
            return jnp.sin(product(a, b)).sum()

        return jax.grad(loss, (0, 1))(a, b), jax.hessian(loss, 1)(a, b)

    return of(dot), of(lambda a, b: (a * b).sum(axis=-1))


def test_it_maps_over_any_axis_of_either_side():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 3, 3))
    np.testing.assert_allclose(jax.vmap(dot, (2, 1))(a, b), np.einsum("itk,ikt->ki", a, b))
    np.testing.assert_allclose(vmap_inner(lambda b: dot(a[0], b))(b), np.einsum("it,kit->ki", a[0], b))


def test_a_lone_entry_is_not_spread_over_the_sum():
    with pytest.raises(ValueError, match="one length"):
        dot(jnp.ones((2, 3)), jnp.ones(1))
