"""A user's function gives the answer for what it reads now, however it reads it."""

import array as arrays
import collections
import functools
import logging
import os
import sys
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import xarray

import jonc
from jonc.runtime import traces
from tests.support import KEY, compilations

SYSTEM, COSTS = jonc.LinearSystem([[0.9]], [[1.0]]), jonc.Quadratic([[1.0]], 0, [[1.0]])
SCENARIO = jonc.Scenario(SYSTEM, costs=COSTS, disturbances=np.ones((3, 1)), horizon=3)
GAIN = 0.0


def set_global(value):
    globals()["GAIN"] = value


def helper():
    return GAIN


class Held:
    gain = 0.0

    def __call__(self):
        return self.gain

    @property
    def doubled(self):
        return 2 * helper()


class Slotted:
    __slots__ = ("gain",)

    def __array__(self):
        return np.zeros(1)


class Built:
    def __init__(self):
        self.gain = GAIN


@jax.custom_jvp
def with_own_slope(x):
    return GAIN * x


with_own_slope.defjvps(lambda dx, y, x: GAIN * dx)


def ways_through_libraries():
    table, packed = {"gain": 0.0}, arrays.array("d", [0.0])
    system, sparse = scipy.signal.StateSpace(0.0, 1.0, 1.0, 0.0), scipy.sparse.csr_array([[1.0]])
    data, jitted = xarray.Dataset({"gain": ("x", [0.0])}), jax.jit(helper)
    views = [types.MappingProxyType(table), collections.ChainMap({}, table), np.array([table])[0]]
    get, objects, set_item = table.get, np.array([table]), functools.partial(table.__setitem__, "gain")
    return {type(x).__name__: (lambda own=x: own["gain"], set_item) for x in views} | {
        "a constructor": (lambda: Built().gain, set_global),
        "custom_jvp": (lambda: with_own_slope(1.0), set_global),
        "jit": (lambda: jitted(), set_global),
        "a built-in method": (lambda: get("gain"), set_item),
        "an array of objects": (lambda: objects[0]["gain"], set_item),
        "a buffer": (lambda: packed[0], functools.partial(packed.__setitem__, 0)),
        "a StateSpace": (lambda: system.A[0, 0], lambda value: setattr(system, "A", value)),
        "a sparse array": (lambda: sparse.toarray()[0, 0], sparse.data.fill),
        "a Dataset": (lambda: data["gain"].item(), data["gain"].values.fill),
        "the environment": (lambda: float(os.getenv("GAIN")), lambda value: os.environ.update(GAIN=str(value))),
    }


def ways():
    """For each way in which a number can reach a function: how to read it, and how to change it."""
    cell, table, array, space = 0.0, {"gains": [0.0]}, np.zeros(1), types.SimpleNamespace()
    held, slotted, module, kind = Held(), Slotted(), types.ModuleType("settings"), type("Own", (Held,), {})

    def set_cell(value):
        nonlocal cell
        cell = jnp.asarray(value)

    return ways_through_libraries() | {
        "a global": (lambda: GAIN, set_global),
        "another function": (lambda: sum(helper() for _ in range(1)), set_global),
        "a property": (lambda: held.doubled / 2, set_global),
        "a closure": (lambda: cell, set_cell),
        "a container": (lambda: table["gains"][0], lambda value: table["gains"].__setitem__(0, value)),
        "an array": (functools.partial(np.sum, array), array.fill),
        "a default": (lambda own=array: own[0], array.fill),
        "a namespace": (lambda: space.gain, functools.partial(setattr, space, "gain")),
        "an attribute": (held, functools.partial(setattr, held, "gain")),
        "a method": (held.__call__, functools.partial(setattr, held, "gain")),
        "a slot": (lambda: slotted.gain, functools.partial(setattr, slotted, "gain")),
        "a class": (lambda: kind()(), functools.partial(setattr, kind, "gain")),
        "a module, passed on": (lambda: Held.__call__(module), functools.partial(setattr, module, "gain")),
        "a name in a string": (lambda: globals()["GAIN"], set_global),
        "a module": (lambda: module.gain, functools.partial(setattr, module, "gain")),
    }


def by_hand(gain):
    x, total = 0.0, 0.0
    for _ in range(3):
        x, total = (0.9 - gain) * x + 1, total + (1 + gain**2) * x**2
    return total


def total(controller, scenario=SCENARIO, **options):
    return jonc.monte_carlo(scenario, controller, trials=1, key=KEY, **options)


@pytest.mark.parametrize("way", ways())
@mock.patch.dict(os.environ)
def test_a_policy_follows_a_number_that_changes(way):
    read, change = ways()[way]
    change(0.0)
    policy = jonc.Policy(lambda x: -read() * x)
    for gain in (0.1, 0.5, 0.1):
        change(gain)
        np.testing.assert_allclose(total(policy).total_cost, by_hand(gain))


def scaled_by_gain(x, _):
    return -GAIN * x, None


def test_a_new_function_does_not_get_the_old_trace_of_one_that_it_calls():
    for gain in (0.1, 0.5):
        set_global(gain)
        policy = jonc.Policy(lambda x: jax.lax.scan(scaled_by_gain, x, length=1)[0])
        np.testing.assert_allclose(total(policy).total_cost, by_hand(gain))


class Proportional(jonc.Controller):
    def init(self, setup, key):
        return None

    def act(self, state, x):
        return -GAIN * x

    def update(self, state, step):
        return None


def test_so_does_every_other_place_for_a_users_code():
    zero, metrics = jonc.Affine([[0.0]]), {"gain": lambda trial: GAIN}
    signal = jonc.signals.from_function(lambda key, t: jnp.full(1, GAIN))
    drawn = jonc.Scenario(SYSTEM, costs=COSTS, disturbances=signal, horizon=3)
    cost, plant = jonc.Cost(lambda x, u, params: GAIN + 0 * x[0]), jonc.Plant(lambda x, u, params: (0.9 - GAIN) * x)
    mapped = jonc.vmap_trials(lambda x: GAIN * x)
    for gain in (0.1, 0.5):
        set_global(gain)
        np.testing.assert_allclose(total(Proportional()).total_cost, by_hand(gain))
        np.testing.assert_allclose(
            jonc.rollout(SYSTEM, Proportional(), COSTS, np.ones((3, 1))).total_cost, by_hand(gain)
        )
        swept = jonc.sweep(lambda n: (SCENARIO, Proportional()), {"n": [0]}, trials=2, key=KEY)
        np.testing.assert_allclose(swept["total_cost"], by_hand(gain))
        np.testing.assert_allclose(total(zero, metrics=metrics).metrics["gain"], gain)
        np.testing.assert_allclose(drawn.sample(KEY)[1], gain)
        np.testing.assert_allclose(mapped(np.ones(2)), gain)
        driver = jonc.Driver.start(SYSTEM, Proportional(), COSTS, horizon=3, x1=np.ones(1))
        np.testing.assert_allclose([driver.u, driver.advance(COSTS, np.ones(1)).u], -gain)
        run = jonc.rollout(SYSTEM, zero, cost, np.ones((3, 1)), plant=plant)
        np.testing.assert_allclose([run.total_cost, run.states[2, 0]], [3 * gain, 1.9 - gain])


def test_a_function_that_only_counts_its_own_calls_is_compiled_once():
    calls, log, scaled = [], logging.getLogger("own"), jax.jit(lambda x: -0.1 * x)
    policy = jonc.Policy(lambda x: (calls.append(log.debug("traced")), scaled(x))[1])
    total(policy), scaled(1.0), logging.getLogger("another")
    with compilations() as compiled:
        total(policy), total(policy)
    assert not compiled


def test_no_tracer_is_kept():
    with jax.checking_leaks():
        np.testing.assert_allclose(jax.jit(lambda gain: jonc.vmap_trials(lambda x: gain * x)(np.ones(3)))(0.2), 0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps so")
def test_each_new_program_first_makes_room(monkeypatch):
    monkeypatch.setattr(traces, "_MOST_MAPS", 0)
    policy = jonc.Policy(lambda x: -0.2 * x)
    for ask in (lambda: total(policy), lambda: jonc.rollout(SYSTEM, policy, COSTS, np.ones((3, 1)))):
        with mock.patch.object(jax, "clear_caches") as cleared:
            np.testing.assert_allclose(ask().total_cost, by_hand(0.2))
            first = cleared.call_count
            ask()
        assert cleared.call_count == first > 0
