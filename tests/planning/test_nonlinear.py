"""Plans on nonlinear plants, away from the origin and in float32."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from jax.experimental.ode import odeint

import jonc
from tests.planning_problems import ipopt

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.slow]


def tank(x, u, offsets, m=jnp):
    """A slow tank that drains, whose level and flow are measured from `offsets`."""
    return x + 0.1 * (u - offsets["u"]) - 0.05 * m.sqrt(m.fmax(x - offsets["x"], 0))


def posed(x0, u0, target, weight, price):
    plant = jonc.Plant(tank, {"x": x0, "u": u0})
    costs = jonc.Quadratic([[1]], x0 + target, weight[None, None], input_linear=(price - 2 * weight * u0)[None])
    return plant, plant.linearise((x0 + 1)[None], u0[None]), costs


def drawn(count):
    rng = np.random.default_rng(0)
    far = 10 ** rng.uniform(0, 3, (2, count)) * rng.integers(-1, 2, (2, count))
    return *far, rng.uniform(1, 4, count), 10 ** rng.uniform(-2, 0.3, count), rng.uniform(0, 0.3, count)


def test_mpc_with_a_model_settles_at_the_best_steady_state():
    def settled(x0, u0, *rest):
        plant, system, costs = posed(x0, u0, *rest)
        run = jonc.rollout(
            system,
            jonc.MPC(system, 4, model=plant),
            costs,
            jnp.zeros((150, 1)),
            x1=(x0 + 0.05)[None],
            u0=u0,
            plant=plant,
        )
        return run.states[-1, 0] - x0, run.status

    found, status = jonc.vmap_trials(settled)(*(problems := drawn(48)))
    for level, (_, _, target, weight, price) in zip(found, zip(*problems, strict=True), strict=True):
        steady = lambda x: (x - target) ** 2 + weight * x / 4 + price * np.sqrt(x) / 2  # noqa: B023, E731
        assert level == pytest.approx(scipy.optimize.minimize_scalar(steady, bounds=(0.1, 5)).x, abs=5e-3)
    assert not status.any()


def test_the_clairvoyant_starts_a_pump_and_matches_ipopt_at_any_offset():
    def planned(x0, u0, *rest):
        plant, system, costs = posed(x0, u0, *rest)
        best = jonc.clairvoyant(system, costs, jnp.zeros((30, 1)), x1=(x0 + 0.3)[None], plant=plant)
        return best.inputs[:, 0] - u0, best.status

    found, status = jonc.vmap_trials(planned)(*(problems := drawn(24)))
    for inputs, (_, _, target, weight, price) in zip(found, zip(*problems, strict=True), strict=True):
        step = lambda x, u, m=ca: tank(x, u, {"x": 0, "u": 0}, m)  # noqa: E731
        cost = lambda x, u: (x - target) ** 2 + weight * u**2 + price * u  # noqa: B023, E731
        x, paid = 0.3, 0
        for u in inputs.astype(float):
            x, paid = step(x, u, np), paid + cost(x, u)
        start = type("Start", (), {"states": np.ones((31, 1)), "inputs": np.ones((30, 1))})
        assert paid == pytest.approx(ipopt(step, cost, np.array([0.3]), np.zeros((30, 1)), start=start), rel=1e-3)
    assert not status.any()


@pytest.mark.parametrize("planner", ["mpc", "clairvoyant"])
def test_a_robot_leaves_the_saddle_when_its_goal_lies_to_one_side(planner):
    robot = jonc.Plant(lambda x, u, _: x + 0.1 * jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]))
    system, w = robot.linearise(np.zeros(3), np.zeros(2)), np.zeros((40, 3))

    def cost(side):
        costs = jonc.Quadratic(np.diag([1, 1, 0.1]), side * jnp.array([0, 1, 0]), 0.1 * np.eye(2))
        if planner == "mpc":
            return jonc.rollout(system, jonc.MPC(system, model=robot), costs, w, plant=robot).total_cost
        return jonc.clairvoyant(system, costs, w, plant=robot).cost

    sides = np.array([-3, -2, -1, 1, 2, 3.0])
    assert (jonc.vmap_trials(cost)(sides) < 0.6 * 40 * sides**2).all()  # standing still costs 40 side²


@pytest.mark.thorough
def test_a_reactor_is_kept_from_igniting():
    def rates(x, u, _):
        burnt = 7.2e10 * jnp.exp(-8750 / x[1]) * x[0]
        return jnp.stack([1 - x[0] - burnt, 350 - x[1] + 209.2 * burnt + 2.092 * (u[0] - x[1])])

    reactor, hot = jonc.Plant.from_continuous(rates, 0.05, steps=2), jonc.Box([0, 300], [1, 365])
    system, costs = (
        reactor.linearise([0.5, 350], [300], limits=jonc.Box(270, 330)),
        jonc.Quadratic(np.diag([0, 1]), [0, 370]),
    )
    mpc, given = jonc.MPC(system, 20, hot, model=reactor), {"x1": [0.877, 324.5], "u0": 300, "state_limits": hot}
    run = jonc.rollout(system, mpc, costs, np.zeros((60, 2)), plant=reactor, **given)
    assert run.status == 0 and run.violation < 0.5 and run.states[-1, 1] == pytest.approx(365, abs=0.01)


def swing(x, u, _=None, m=jnp):
    return m.stack([x[1], u[0] - m.sin(x[0])])


@pytest.mark.thorough
def test_a_plant_that_an_ode_solver_steps_plans_as_a_sampled_one_does():
    solved = jonc.Plant(lambda x, u, _: odeint(lambda x, t, u: swing(x, u), x, jnp.array([0, 0.1]), u, rtol=1e-6)[1])
    sampled, costs = jonc.Plant.from_continuous(swing, 0.1), jonc.Quadratic(np.eye(2), 0, [[0.1]])
    system = solved.linearise([0, 0], [0])
    found, expected = (
        jonc.clairvoyant(system, costs, np.zeros((15, 2)), x1=[1, 0], plant=p) for p in (solved, sampled)
    )
    assert found.status == 0 and float(found.cost) == pytest.approx(float(expected.cost), rel=1e-4)


def test_sampling_and_linearising_match_scipy():
    with jax.enable_x64(True):
        plant, x, u = jonc.Plant.from_continuous(swing, 0.5, steps=20), np.array([2.0, -1]), np.array([0.7])
        expected = scipy.integrate.solve_ivp(lambda t, x: swing(x, u, m=np), (0, 0.5), x, rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(plant.step(x, u), expected.y[:, -1], rtol=1e-8)
        found = plant.linearise([2, 0], [np.sin(2)], C=[[1, 0]])
        exact = jonc.LinearSystem.from_continuous([[0, 1], [-np.cos(2), 0]], [[0], [1]], 0.5)
        np.testing.assert_allclose(np.hstack([found.A, found.B]), np.hstack([exact.A, exact.B]), rtol=1e-8)
    with pytest.raises(ValueError, match="no finite slope"):
        jonc.Plant(tank, {"x": 0, "u": 0}).linearise([0], [0])
    with pytest.raises(ValueError, match="the value of rates"):
        jonc.Plant.from_continuous(lambda x, u, _: u[0], 1).linearise([0, 0], [0])
