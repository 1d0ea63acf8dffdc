import jax
import numpy as np
import pytest

import jonc
from jonc import checks
from jonc.runtime.memo import remembered


def test_a_check_that_passed_is_made_again_for_other_objects_and_sizes():
    system, costs = jonc.LinearSystem([[0.5]], [[1]]), jonc.Quadratic([[1]], np.zeros((5, 1)))
    for _ in range(2):
        assert jonc.Scenario(system, costs=costs).horizon == 5
        with pytest.raises(ValueError, match="horizons disagree"):
            jonc.Scenario(system, costs=costs, horizon=6)
        with pytest.raises(ValueError, match="2 states"):
            jonc.Scenario(jonc.LinearSystem(np.eye(2), np.eye(2)), costs=costs)


def test_what_is_remembered_follows_the_values_and_not_the_objects():
    calls, buffer = [], np.zeros(2000)
    total = remembered(lambda values: calls.append(1) or float(values.sum()))
    for value in (1, 2, 1):
        buffer[:] = value
        assert total(buffer) == 2000 * value
    assert len(calls) == 2
    assert [total(jax.numpy.full(2000, value)) for value in range(90)] == list(range(0, 180_000, 2000))


def test_held_arrays_are_those_that_device_put_makes():
    values = np.arange(6.0).reshape(2, 3).T
    held, put = checks.held(values), jax.device_put(values.copy())
    values[:] = -1
    assert (held.aval, held.sharding, held.committed) == (put.aval, put.sharding, put.committed)
    np.testing.assert_array_equal(held, put)
