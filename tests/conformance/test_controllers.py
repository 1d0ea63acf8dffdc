"""Every built-in controller meets the standard. `make conformance` runs this with the compiler as it is shipped."""

import re

import jax
import numpy as np
import pytest

import jonc
from jonc._xla.switch import turned_off
from jonc.sweeps.recipes import KINDS
from tests.kernels.comparing import in_threads, logged, only_kernels
from tests.support import BUILDS, KEY


def lengthy_among(names, *lengthy):
    return [pytest.param(name, marks=[pytest.mark.lengthy] * (name in lengthy)) for name in names]


@pytest.mark.parametrize("name", lengthy_among(BUILDS, "MPC with a model", "ProjectedGradient", "Spectral"))
def test_it_passes_the_check(name):
    with logged() as said:
        jonc.testing.check_controller(BUILDS[name])
    reasons = {line for line in said if not line.startswith("The kernel")}
    assert len(reasons) < len(set(said)) and all(re.search("turned off|exported|platform", each) for each in reasons)
    jax.clear_caches()


DISTINCT = [name for name in BUILDS if name not in ("Affine", "HInfinity")]  # which have LQR's program


@pytest.mark.parametrize("name", lengthy_among(DISTINCT, "MPC with a model", "ForecastLQR", "Adaptive(LQR)"))
def test_a_gpus_kernel_gives_xlas_numbers(name):
    controller = BUILDS[name](scenario := jonc.testing.small_scenario())
    metrics = {"regret": jonc.regret} if name == "LQR" else {}

    def outcome():
        result = jonc.monte_carlo(scenario, controller, trials=70, key=KEY, metrics=metrics, keep="moments")
        return result.total_cost, result.status, result.violation, result.mean, result.metrics

    with in_threads(), only_kernels():
        found = outcome()
    with turned_off(frozenset({"kernels"})):
        tolerance = 1e-6 if name.startswith(("MPC", "Projected")) else 1e-9
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance), found, outcome())


def test_no_built_in_is_left_out():
    def subclasses(kind):
        return {each for child in kind.__subclasses__() for each in {child} | subclasses(child)}

    scenario = jonc.testing.small_scenario()
    built = {type(build(scenario)) for build in BUILDS.values()}
    own = {kind for kind in subclasses(jonc.Controller) if kind.__module__.startswith("jonc.")}
    assert {kind.__name__ for kind in own - built} == {"Wrapper", "AroundGain"} and len(built) > len(KINDS)


def test_sensors_noise_a_wrong_plant_and_one_sided_limits():
    system = jonc.LinearSystem([[1, 0.1], [0, 1]], [[0.005], [0.1]], C=[[1, 0]], limits=jonc.Box(-0.5, np.inf))
    scenario = jonc.Scenario(
        system,
        costs=jonc.huber(1.0, input_weight=0.1),
        disturbances=jonc.signals.gaussian(0, 0.1, shape=2),
        noise=jonc.signals.gaussian(0, 0.1, shape=1),
        plant=lambda key: system.perturbed(0.05, key),
        horizon=15,
    )

    def build(scenario):
        return jonc.Observed(scenario.system, jonc.DAC(jonc.lqr_gain(scenario.system), memory=2, bias=True))

    jonc.testing.check_controller(build, scenario=scenario)
