"""A grid whose points are built from one array that is refilled."""

import dataclasses

import jax
import numpy as np
import pytest

import jonc
from tests.support import KEY, small_scenario

pytestmark = pytest.mark.usefixtures("float32")


class Holding(jonc.Affine):
    def __init__(self, offset):
        self.gain, self.offset = np.zeros((2, 3)), offset


def weighted(weight, x, u, params):
    return weight[0] * x @ x


def test_a_refilled_buffer_gives_each_point_its_own_value_or_an_error():
    buffer, base, grid = np.zeros(2), small_scenario(5), {"value": [1.0, 2.0, 3.0]}

    def totals(make, refilled):
        def build(value):
            buffer[:] = value
            return make(buffer if refilled else buffer.copy())

        return jonc.sweep(build, grid, trials=2, key=KEY)["total_cost"].values

    def held(array):
        return dataclasses.replace(base, costs=jonc.Cost(jax.tree_util.Partial(weighted, array))), Holding(array)

    np.testing.assert_array_equal(totals(held, True), totals(held, False))
    assert len(np.unique(totals(held, True))) == 6
    with pytest.raises(ValueError, match="changed while the grid was built"):
        totals(lambda a: (dataclasses.replace(base, costs=jonc.Cost(lambda x, u, p: a[0] * x @ x)), Holding(a)), True)
