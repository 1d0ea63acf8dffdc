import numpy as np
import pytest

import jonc
from tests.support import KEY


def test_the_plants_obey_their_physics():
    mass = jonc.scenarios.double_integrator().system
    np.testing.assert_allclose(mass.step([0, 0], [2]), [0.25, 1])  # ½at² and at
    fall = np.linalg.eigvals(jonc.scenarios.inverted_pendulum().system.A).max()
    assert fall == pytest.approx(np.exp(0.05 * np.sqrt(9.81)))
    chain = jonc.scenarios.mass_spring_chain(masses=4).system
    np.testing.assert_allclose(jonc.steady_state_map(chain, np.zeros((2, 8)))[:4, 0], [0.8, 0.6, 0.4, 0.2])
    room = jonc.steady_state_map(jonc.scenarios.thermal_building().system, np.zeros((1, 2)))[0, 0]
    assert room == pytest.approx(1 / (0.08 + 1 / (1 / 1 + 1 / 0.15)))  # the windows, beside the walls in series


def test_the_paper_scenario_draws_what_it_says():
    costs, w = jonc.scenarios.paper(horizon=20_000).sample(KEY)
    np.testing.assert_allclose(costs.Q.mean(axis=0), 1.1 * np.eye(3), atol=0.03)
    np.testing.assert_allclose([costs.target.min(), costs.target.max(), w.min(), w.max()], [0, 5, -0.5, 0.5], atol=0.01)
    assert abs(np.corrcoef(costs.target[:, 0], w[:, 0])[0, 1]) < 0.03


def test_the_four_tanks_rest_where_johansson_has_them():
    tanks = jonc.scenarios.four_tanks()
    np.testing.assert_allclose(tanks.plant.step(tanks.x1, tanks.u0), tanks.x1)
    np.testing.assert_allclose(tanks.x1, [12.4, 12.7, 1.8, 1.4], atol=0.2)
    np.testing.assert_allclose(-5 / np.log(np.diag(tanks.system.A)), [62, 90, 23, 30], rtol=0.02)  # his time constants
