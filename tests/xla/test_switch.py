import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jonc
from jonc._xla import layout, programs
from jonc._xla.switch import TRICKS, turned_off
from tests.support import KEY, NAMES, ROOT, controllers, problem, small_scenario


def mean_cost(controller):
    return jonc.monte_carlo(small_scenario(), controller, trials=4, key=KEY).total_cost.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:2])
def test_plain_mode_holds_no_trick_and_gives_the_same_values_and_slopes(name):
    controller, both = controllers(problem())[name], jax.jit(jax.value_and_grad(mean_cost))
    tricks, expected = re.compile(r"jonc_(entrywise|contraction)|remat|checkpoint"), both(controller)
    assert tricks.search(str(both.trace(controller).jaxpr))
    with turned_off(TRICKS):
        assert not tricks.search(str(both.trace(controller).jaxpr))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9), both(controller), expected)
        assert mean_cost(controller) == pytest.approx(float(expected[0]), rel=1e-12)


@pytest.mark.parametrize(("value", "expected"), [("1", len(TRICKS)), ("0", 0)])
def test_the_environment_sets_the_switch(value, expected):
    command = [sys.executable, "-c", "from jonc._xla.switch import turned_off; print(len(turned_off.value))"]
    assert int(subprocess.check_output(command, env=os.environ | {"JONC_PLAIN": value}, cwd=ROOT)) == expected


def test_a_failure_of_the_pass_warns_once_and_runs_plainly_with_each_effect_once(monkeypatch):
    def broken(operation, operands, replay):
        return [operands[0].nothing] if operation.name == "sin" else None

    def function(x):
        jax.debug.callback(seen.append, 1)
        return jax.numpy.sin(x)

    seen, x = [], np.arange(6.0).reshape(2, 3)
    monkeypatch.setattr(layout, "_reversed", broken)
    programs._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="runs plainly") as caught:
        for _ in range(2):
            np.testing.assert_allclose(jax.jit(layout.vmap_inner(function))(x), np.sin(x))
    jax.effects_barrier()
    assert len(caught) == 1 and len(seen) == 2
