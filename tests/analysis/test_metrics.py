import numpy as np
import pytest

import jonc
from jonc.analysis.metrics import settling_time
from tests.support import KEY


@pytest.mark.parametrize("outputs", [1, 2, 3])
@pytest.mark.parametrize("banded", [False, True])
def test_the_settling_time_of_a_cost_on_outputs_is_that_of_the_outputs(outputs, banded, float32):
    band = np.array([0.1, 0.2, 0.3][:outputs]) if banded else None
    metrics = {"time": lambda trial: settling_time(trial, band=band)}
    for rng in map(np.random.default_rng, range(8)):
        unit, rest = 10 ** rng.uniform(-3, 3, 4), rng.normal(size=4)
        poles, C = rng.uniform(0.5, 0.9, 4), rng.normal(size=(outputs, 4))
        system = jonc.LinearSystem(np.diag(poles), ((1 - poles) * rest * unit)[:, None], C=C / unit)
        costs = jonc.Quadratic.on_outputs(system.C, np.diag(rng.uniform(1, 3, outputs)), C @ rest)
        scenario, law = (
            jonc.Scenario(system, costs=costs, horizon=150),
            jonc.Observed(system, jonc.Affine(np.zeros((1, 4)), 1)),
        )
        errors = np.abs(poles ** np.arange(150)[:, None] * rest @ C.T)
        expected = np.flatnonzero(np.r_[True, (errors > (band if banded else 0.02 * errors.max(axis=0))).any(axis=1)])[
            -1
        ]
        assert jonc.monte_carlo(scenario, law, trials=1, key=KEY, metrics=metrics).metrics["time"] == expected
