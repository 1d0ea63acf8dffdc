"""`check_controller` catches a planted fault of each kind."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc._xla.switch import is_on


class Sound(jonc.Controller):
    rate: jax.Array

    def init(self, setup, key):
        return jnp.zeros(2)

    def act(self, state, x):
        return state - 0.1 * x

    def update(self, state, step):
        return state - self.rate * step.cost.gradient(step.x, step.u)[0]


class ReadsItsLeaf(Sound):
    def check(self, setup):
        assert float(self.rate) > 0


class ReadsTheCosts(Sound):
    def check_values(self, costs):
        assert not isinstance(costs.Q, jax.core.Tracer) and jnp.any(costs.Q)


class DependsOnTheCompiler(Sound):
    def act(self, state, x):
        return state - (0.1 if is_on("layout") else 0.2) * x


class Cancels(Sound):
    def act(self, state, x):
        return (state + 1e7) - 1e7 * (1 + 0 * x) - 0.1 * x


class CancelsUnderAFlag(Cancels):
    def status(self, state):
        return jnp.int32(jonc.Status.UNSAFE)


class RootAtZero(Sound):
    def act(self, state, x):
        return state / (1 + jnp.sqrt(self.rate * state @ state))


class StopsItsGradient(Sound):
    def act(self, state, x):
        return jax.lax.stop_gradient(state) - 0.1 * x


class HoldsALambda(Sound):
    law: object = eqx.field(static=True, default_factory=lambda: lambda x: x)


class CallsTheHost(Sound):
    def act(self, state, x):
        jax.debug.callback(np.sum, x)
        return state


class DiffersByHand(Sound):
    def act(self, state, x):
        return state - 0.1 * x + ("_advance" in "".join(frame.function for frame in inspect.stack(0)))


FAULTS = {
    ReadsItsLeaf: "jit, with the controller passed",
    ReadsTheCosts: "jit, with",
    DependsOnTheCompiler: "plain mode",
    DiffersByHand: "Driver",
    Cancels: "float32 against float64",
    CancelsUnderAFlag: "float32 against float64",
    RootAtZero: r"the gradient in controller.rate\. AssertionError",
    StopsItsGradient: "the gradient in controller.rate.*differences give",
    HoldsALambda: "pickling",
    CallsTheHost: "lowering for CUDA and TPU",
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAULTS, ids=lambda kind: kind.__name__)
def test_a_planted_fault_is_named(kind):
    with pytest.raises(AssertionError, match=f"fails the check of {FAULTS[kind]}"):
        jonc.testing.check_controller(lambda scenario: kind(jnp.asarray(0.05)))


@pytest.mark.slow
def test_a_python_float_is_caught_and_an_array_passes_also_in_a_local_class():
    class Local(Sound):
        pass

    with pytest.raises(AssertionError, match="compiling once"):
        jonc.testing.check_controller(lambda scenario: Sound(0.05))
    assert jonc.testing.check_controller(lambda scenario: Local(jnp.asarray(0.05))) is None
