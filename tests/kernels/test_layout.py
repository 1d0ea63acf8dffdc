import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jonc.kernels.layout import vmap_inner

FUNCTIONS = {
    "shapes": lambda x: jnp.pad(jnp.concatenate([x, x[::-1] ** 2]).T[1:, ::2], ((1, 0), (0, 2))).reshape(2, -1),
    "reductions": lambda x: (x.sum(axis=0), x.max(axis=1), jnp.argmin(x), jnp.cumsum(x, axis=1)),
    "products": lambda x: jnp.linalg.inv(x @ x.T + jnp.eye(2)) @ x,
    "scan": lambda x: jax.lax.scan(lambda c, row: (c * row + 1, jnp.outer(c, row)), x[0], x, reverse=True),
    "while": lambda x: jax.lax.while_loop(lambda y: jnp.abs(y).max() < 50, lambda y: 2 * y, x),
    "gather": lambda x: x[jnp.argmax(x[:, 0])].at[1].set(7.0),
    "checkpoint": jax.grad(lambda x: jax.checkpoint(lambda y: jnp.sin(y).prod(axis=0))(x).sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_vmap(name):
    x = np.random.default_rng(0).normal(size=(5, 2, 3))
    found, expected = jax.jit(vmap_inner(FUNCTIONS[name]))(x), jax.jit(jax.vmap(FUNCTIONS[name]))(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def test_a_shared_or_a_trials_own_factor_has_the_slopes_of_the_plain_product():
    x, own = np.random.default_rng(0).normal(size=(200, 2, 3)), np.linspace(1, 2, 200)

    def total(shared, own):
        return vmap_inner(lambda x, own: jnp.sin(shared * x) + jax.jit(jnp.multiply)(2.0, own * x))(x, own).sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))(0.5, own)
    np.testing.assert_allclose(slopes[0], (x * np.cos(0.5 * x)).sum())
    np.testing.assert_allclose(slopes[1], 2 * x.sum(axis=(1, 2)))
