import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata

from jonc._xla.layout import vmap_inner
from tests.xla.programs import OPERATIONS, generated


def agree(function, *arguments, tolerance=1e-10):
    with warnings.catch_warnings(action="error"):  # so that the pass does not fall back
        found, expected = (jax.jit(mapped(function))(*arguments) for mapped in (vmap_inner, jax.vmap))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(np.asarray(one, float), np.asarray(other, float), tolerance, tolerance)


@pytest.mark.parametrize("seed", range(30))
def test_it_is_vmap_on_generated_programs(seed):
    function, arguments = generated(seed)
    agree(function, *arguments)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_operation_and_its_slope_are_those_of_vmap(operation):
    x, y = jnp.asarray(np.random.default_rng(0).normal(size=(2, 9, 4, 3)))
    agree(operation, x, y)
    slopes = [jax.jit(jax.grad(lambda x: mapped(operation)(x, y).sum()))(x) for mapped in (vmap_inner, jax.vmap)]  # noqa: B023
    np.testing.assert_allclose(*slopes, atol=1e-10)


def test_an_infinity_in_a_product_stays_one():
    agree(jnp.matmul, np.ones((9, 2, 3)), np.tile([1, np.inf, 2], (9, 1)))


def test_bfloat16_rounds_as_under_vmap():
    a, b = jnp.asarray(np.random.default_rng(0).normal(size=(2, 9, 20, 20)), jnp.bfloat16)
    agree(lambda a, b: (a @ b, a[0] * b), a, b, tolerance=0)


def test_an_equation_keeps_its_context():
    def marked(x):
        with set_xla_metadata(mark="kept"):
            return jnp.sin(x)

    def drawn(key):
        with jax.threefry_partitionable(False):
            return jax.random.normal(key, (3,))

    assert "kept" in jax.jit(vmap_inner(marked)).lower(np.ones((9, 2))).as_text()
    agree(drawn, jax.random.split(jax.random.key(0), 9))


def test_a_long_chain_is_pinned_only_where_it_is_read_again_and_again():
    def pins(reader):
        program = jax.make_jaxpr(vmap_inner(lambda x: reader(((x * x + 1) * x + 2) * x + 3)))(np.ones((9, 3)))
        return str(program).count("_once")

    assert pins(lambda y: y * y + y) == 0 and pins(lambda y: y[:, None] + y) == 1


def test_a_shared_or_a_trials_own_factor_has_the_slopes_of_the_plain_product():
    x, own = np.random.default_rng(0).normal(size=(200, 2, 3)), np.linspace(1, 2, 200)

    def total(shared, own):
        return vmap_inner(lambda x, own: jnp.sin(shared * x) + jax.jit(jnp.multiply)(2.0, own * x))(x, own).sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))(0.5, own)
    np.testing.assert_allclose(slopes[0], (x * np.cos(0.5 * x)).sum())
    np.testing.assert_allclose(slopes[1], 2 * x.sum(axis=(1, 2)))
