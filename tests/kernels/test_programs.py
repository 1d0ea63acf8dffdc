"""Generated programs give JAX's answers and gradients. KERNEL_SEEDS=500 tries that many."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jonc.runtime.engines import over_trials
from tests.kernels.comparing import by_both, each_target, only_kernels, require_close, sanitised
from tests.kernels.programs import PLAIN, generated

SEEDS = range(int(os.environ.get("KERNEL_SEEDS", 4)))
ROUNDING = 1e6  # units in the last place of float64


@pytest.mark.parametrize("shapes", [((3, 2), (2, 3)), ((11, 3), (9,))], ids=["short", "long"])
@pytest.mark.parametrize("part", range(3))
@each_target
def test_each_operation_beside_edge_values(shapes, part, target):
    rng = np.random.default_rng(part)
    x, y = (rng.normal(size=(19, *shape)) for shape in shapes)
    for trial, edge in enumerate([np.nan, np.inf, -np.inf, 0.0, 1e30]):
        x[trial].flat[trial], y[trial + 5].flat[trial] = edge, edge
    x[10], y[11] = x[10].round(), y[11].round()  # ties

    def each(x, y):
        return {number: operation(x, y) for number, operation in enumerate(PLAIN) if number % 3 == part}

    with target():
        found, expected = by_both(each, x, y)
    for trial in range(len(x)):
        own = jax.tree.map(lambda leaf, trial=trial: np.asarray(leaf)[trial], (found, expected))
        require_close(*own, ROUNDING, of_largest=True)


@pytest.mark.parametrize("seed", SEEDS)
@each_target
def test_a_generated_program(seed, target):
    function, shared, rows = generated(2 * seed + (target is sanitised))
    with target():
        require_close(*by_both(function, rows, shared=(shared,)), ROUNDING, of_largest=True)


@pytest.mark.parametrize("seed", SEEDS)
@each_target
def test_the_gradient_of_a_generated_program(seed, target):
    function, shared, rows = generated(1000 + 2 * seed + (target is sanitised), length=3)

    def slopes(mapping):
        def total(shared, rows):
            results = mapping(lambda row: function(shared, row))(rows)
            return sum(jnp.sin(each).sum() for each in results)

        return jax.jit(jax.grad(total, (0, 1)))(shared, rows)

    with only_kernels(), target():
        found = slopes(over_trials)
    require_close(found, slopes(jax.vmap), ROUNDING, of_largest=True)


def test_a_lane_that_does_not_take_a_branch_does_not_keep_its_loop_going():
    def halvings(x):
        return lax.cond(x < jnp.inf, lambda: lax.while_loop(lambda x: x > 1, lambda x: x / 2, x), lambda: -x)

    with only_kernels():
        found = jax.jit(over_trials(halvings))(np.array([3, np.inf, 0.5, 40]))
    np.testing.assert_array_equal(found, [0.75, -np.inf, 0.5, 0.625])


def test_a_long_sum_in_float32_does_not_drift(float32):
    found = by_both(lambda x: (jnp.full(10**6, x).sum(), jnp.full(10**6, x).cumsum()[-1]), np.float32([0.1, 0.7]))[0]
    np.testing.assert_allclose(found, [[1e5, 7e5]] * 2, rtol=1e-6)


def test_a_long_chain_of_operations_does_not_exhaust_pythons_stack():
    def chain(x):
        for _ in range(400):
            x = x[::-1] * 0.5 + 1
        return x

    require_close(*by_both(chain, np.random.default_rng(0).normal(size=(3, 20))))
