"""Absurd sizes are refused at once, by name."""

import dataclasses

import numpy as np
import pytest

import jonc
from tests.support import KEY, U, problem, small_scenario

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: jonc.DAC([[0.0]], memory=10**8),
        lambda s: jonc.Spectral([[0.0]], memory=10**8),
        lambda s: jonc.Spectral([[0.0]], memory=10**6),
        lambda s: jonc.MPC(s.system, 10**8),
        lambda s: jonc.best_dac(s.system, problem().gains[0], problem().costs, problem().w, memory=10**6),
        lambda s: jonc.monte_carlo(s, jonc.LQR(s.system), trials=1000, key=KEY, keep="trajectories"),
        lambda s: dataclasses.replace(s, horizon=2**31),
        lambda s: jonc.Driver.start(s.system, jonc.LQR(s.system), problem().costs.at(0), horizon=5, delay=10**11),
        lambda s: jonc.GainBank.sample(s.system, 10**12, key=KEY),
        lambda s: jonc.GainBank.cover(s.system, U, 10**12, gamma=0.2, kappa=2),
        lambda s: jonc.scenarios.noisy_chain(masses=10**6),
        lambda s: jonc.scenarios.alternating(horizon=10**12),
        lambda s: jonc.batch_costs(problem().costs.at(0), np.zeros(3), np.zeros(2), 1, horizon=10**12),
        lambda s: jonc.sweep(lambda a: (s, jonc.LQR(s.system)), {"a": range(10**12)}, trials=1, key=KEY),
        lambda s: jonc.tune(s, jonc.LQR(s.system), lambda c: c.offset, key=KEY, steps=10**12),
        *(
            lambda s, sizes=sizes: jonc.worst_case(
                s.system, jonc.LQR(s.system), problem().costs.at(0), key=KEY, bound=U, **{"horizon": 5} | sizes
            )
            for sizes in ({"horizon": 10**12}, {"starts": 10**12}, {"steps": 10**12})
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_limit(ask):
    with pytest.raises(ValueError, match="above the limit of"):
        ask(small_scenario(10**8))


@pytest.mark.parametrize(("trials", "message"), [(2 * 10**9, "above the limit of"), (10**10, "below 2\\*\\*31")])
@pytest.mark.parametrize("ask", [jonc.monte_carlo, jonc.sensitivity, jonc.tune])
def test_so_are_too_many_trials(ask, trials, message, monkeypatch):
    monkeypatch.setattr("jonc.limits.machine_bytes", lambda: 2**34)
    where = [] if ask is jonc.monte_carlo else [lambda c: c.offset]
    with pytest.raises(ValueError, match=message):
        ask(small_scenario(), jonc.LQR(problem().system), *where, trials=trials, key=KEY)
