"""Exports are built with the strictest flags, and run against `Driver`. `make conformance` tries each built-in."""

import re
import subprocess
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.simulation.driver import WRAPS_AT
from tests.commands import jonc_here
from tests.exporting.builds import Export, beside_driver, build, replay
from tests.support import BUILDS, KEY, problem

ROOM, COST = jonc.LinearSystem([[0.9]], [[0.5]], limits=jonc.Box(0, 8)), jonc.Quadratic([[1]], 21, [[0.01]])
NOT_FINITE, PAST_HORIZON, NOT_STARTED = 256, 512, 1024


class Own(jonc.Controller):
    """It has a key, a ring, fields that change places, an integer that overflows, and a design with no rule in C."""

    net: eqx.nn.MLP
    period: int = eqx.field(static=True, default=3)

    def init(self, setup, key):
        gain = jnp.linalg.solve(jnp.eye(2) + setup.system.B.T @ setup.system.B, setup.system.B.T) / 4
        rings = jnp.zeros((11, 3)), jnp.ones((11, 3))
        return {
            "key": key,
            "gain": gain,
            "rings": rings,
            "hash": jnp.int32(7),
            "bias": jnp.zeros(2),
            "none": jnp.zeros(0),
        }

    def replan(self, state):
        key, own = jax.random.split(state["key"])
        return state | {"key": key, "bias": 0.1 * jax.random.normal(own, (2,)) + 1e-10 * state["hash"]}

    def act(self, state, x):
        return (
            state["bias"]
            - state["gain"] @ jnp.median(state["rings"][0], axis=0)
            + self.net(x) * jnp.interp(x[0], jnp.array([-1, 0, 3.0]), jnp.array([1, 0.5, 0.0]))
        )

    def update(self, state, step):
        first, second = state["rings"]
        rings = second.at[step.t % 11].set(step.cost.gradient(step.x, step.u)[0] * ~step.lost) / 2, first[::-1] - second
        return state | {"rings": rings, "hash": state["hash"] * 1103515245 + 12345}


@pytest.mark.parametrize(("x64", "compiler"), [(False, "gcc"), (True, "clang")])
def test_a_users_own_controller_with_a_network_and_a_cost_of_their_own(x64, compiler, tmp_path):
    data = problem(30)
    with jax.enable_x64(x64):
        params = {"aim */ ??/ é": data.c, "int": np.arange(30) % 2, "x": data.w[:, 0]}
        costs = jonc.Cost(lambda x, u, p: jnp.sum(jnp.tanh(x - p["aim */ ??/ é"]) ** 2) * (p["int"] + p["x"]), params)
        controller = Own(eqx.nn.MLP(3, 2, 12, 2, jax.nn.gelu, key=KEY))
        paths, _ = beside_driver(tmp_path, data.system, controller, costs, data.w, key=KEY, flags=(compiler, "-O2"))
    assert re.findall("#include (.*)", paths[0].read_text() + paths[1].read_text()) == ['"controller.h"', "<math.h>"]
    assert replay(paths, "gcc", "-fsanitize=address,undefined", "-fno-sanitize-recover").returncode == 0


@pytest.mark.slow
def test_a_forecast_a_delay_sensors_and_rate_limits_in_other_units(tmp_path, float32):
    rng, unit = np.random.default_rng(0), np.array([1e3, 1e-2])
    A, B = np.array([[0.8, 0.1], [0.1, 0.85]]) * unit[:, None] / unit, np.array([[0.5], [0]]) * unit[:, None]
    system = jonc.LinearSystem(A, B, C=[[1e-3, 0]], limits=jonc.Box(-4, 4), rate_limits=jonc.Box(-1, 1))
    costs, w = jonc.Quadratic(np.diag(unit**-2.0), rng.uniform(1, 2, (44, 2)) * unit, [[0.1]]), rng.normal(size=(44, 2))
    inner = jonc.Predicted(system, jonc.ForecastLQR(system), 2)
    controller = jonc.Observed(system, inner, process=np.diag(unit**2), drift=0.1)

    def outlooks(t):
        return jonc.Outlook(costs.at(np.arange(t, t + 4)), 0.1 * unit * w[t : t + 4])

    options = {"outlooks": outlooks, "delay": 2, "u0": 0.5}
    assert replay(beside_driver(tmp_path, system, controller, costs, 0.1 * unit * w[:40], **options)[0]).returncode == 0


@pytest.mark.slow
def test_a_state_that_grows_stops_at_the_horizon(tmp_path):
    data = problem()
    controller = jonc.BatchFTPL(data.bank, jonc.Box(-1, 1), batch_length=3)
    paths, export = beside_driver(tmp_path, data.system, controller, jonc.huber(data.c), data.w, tolerance=1e-6)
    last = export.u.copy()
    assert export.call("advance") == PAST_HORIZON and (export.u == last).all() and export.state["t"] == 12
    assert replay(paths).returncode == 0 and "takes 12 steps" in paths[0].read_text()


class Counter(jonc.Controller):
    """Its inputs are the steps since it last replanned, and the day of the week."""

    period: int = eqx.field(static=True, default=997)

    def init(self, setup, key):
        return jnp.zeros(2)

    def replan(self, state):
        return state.at[0].set(0)

    def act(self, state, x):
        return state

    def update(self, state, step):
        return jnp.array([state[0] + 1, (step.t + 1) % 7])


def test_periods_and_weekdays_go_on_where_the_steps_number_wraps(tmp_path):
    export = Export(jonc.export_c(problem().system, Counter(), problem().costs.at(0), tmp_path, horizon=5))
    export.call("start")
    export.state["t"] = first = (WRAPS_AT // 997 - 1) * 997
    for step in range(1, 4000):
        assert export.call("advance") == 0 and export.u.tolist() == [step % 997, (first + step) % 7]
    assert 2**30 < export.state["t"] < first


@pytest.mark.lengthy
def test_it_runs_past_two_to_the_31_steps(tmp_path, float32):
    paths = jonc.export_c(ROOM, jonc.PID(0.8, 0.1), COST, tmp_path, horizon=10)
    (tmp_path / "main.c").write_text("""#include "controller.c"
int main(void) {
  controller_state state;
  controller_given given = controller_defaults;
  float u[1];
  int status = controller_start(&state, &given, u);
  for (long long t = 0; t < 2200000000 && !status; t++) status = controller_advance(&state, &given, u);
  for (int t = 0; t < 1000; t++) given.x[0] = 0.9f * given.x[0] + 0.5f * u[0], controller_advance(&state, &given, u);
  return status || state.t < 0 || fabsf(given.x[0] - 21) > 1e-3f;
}""")
    build("gcc", "-O2", tmp_path / "main.c", "-o", program := paths[0].with_suffix(".out"))
    assert subprocess.run([program]).returncode == 0


def test_forecast_lqrs_means_do_not_depend_on_the_steps_number():
    driver = jonc.Driver.start(ROOM, jonc.ForecastLQR(ROOM), COST, horizon=2**40)
    early, late = (eqx.tree_at(lambda d: d.t, driver.advance(COST, [1]), jnp.int32(t)) for t in (65, WRAPS_AT - 15))
    for x in np.linspace(1, 20, 30):
        early, late = (each.advance(COST, [x]) for each in (early, late))
        np.testing.assert_allclose(late.u, early.u, rtol=1e-12)


def test_a_refusal_changes_nothing_and_holds_the_input(tmp_path):
    outlook = jonc.Outlook(None, np.zeros((2, 1)))
    export = Export(jonc.export_c(ROOM, jonc.PID(0.1, 0.1), COST, tmp_path, horizon=9, u0=3, outlook=outlook))
    assert export.call("advance") == NOT_STARTED and export.u == 3
    assert export.call("start", outlook_disturbances=np.nan) == NOT_STARTED + NOT_FINITE and export.u == 3
    assert export.call("start", outlook_disturbances=0, x=20) == export.call("advance") == 0
    before, u = export.state.copy(), export.u.copy()
    for field, bad in (("target", np.nan), ("Q", np.inf), ("applied", np.inf), ("outlook_disturbances", -np.inf)):
        good = export.given[field].copy()
        assert export.call("advance", **{field: bad}) == NOT_FINITE and export.u == u
        export.given[field], export.state["refusal"] = good, 0
        assert export.state == before
    assert export.call("advance", x=np.inf) == 0 and export.state["x"] == 20 and export.u > u

    other = Export(jonc.export_c(ROOM, jonc.PID(0.2, 0.1), COST, tmp_path, horizon=9, u0=3, outlook=outlook))
    other.state = export.state
    assert other.call("advance") == NOT_STARTED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ForecastLQR", "Adaptive(LQR)"])
def test_readings_that_fade_to_nothing_give_no_nan(name, tmp_path, float32):
    scenario, cost = jonc.testing.small_scenario(), jonc.Quadratic(np.eye(2), 0, 0.1 * np.eye(2))
    export = Export(jonc.export_c(scenario.system, BUILDS[name](scenario), cost, tmp_path, horizon=50))
    for size in 10.0 ** -np.arange(0, 42, 1.5):
        export.call("start", x=[size, -size])
        assert not any(export.call("advance", x=0.9 * export.given["x"]) for _ in range(300)), size


def test_two_exports_link_into_one_program_with_no_writable_global(tmp_path):
    with jax.enable_x64(False):
        pid = jonc.export_c(ROOM, jonc.PID(0.1, 0.1), COST, tmp_path, name="heat", horizon=9)
    net = jonc.export_c(
        ROOM, jonc.Policy(eqx.nn.MLP(1, 1, 20, 1, jnp.tanh, key=KEY)), COST, tmp_path, name="Net2", horizon=9
    )
    (tmp_path / "main.c").write_text("""#include "heat.h"
#include "Net2.h"
int main(void) {
  heat_state a; Net2_state b; float u[HEAT_INPUTS]; double v[NET2_INPUTS];
  return heat_start(&a, &heat_defaults, u) + Net2_start(&b, &Net2_defaults, v) + Net2_advance(&b, &Net2_defaults, v);
}""")
    build("gcc", tmp_path / "main.c", pid[1], net[1], "-o", tmp_path / "both")
    build("gcc", "-c", net[1], "-o", tmp_path / "net.o")
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", tmp_path / "net.o"], text=True).splitlines()
    ]
    assert subprocess.run([tmp_path / "both"]).returncode == 0 and {kind for kind, _ in symbols} <= set("TtRrU")
    assert {name for kind, name in symbols if kind in "TR"} == {"Net2_start", "Net2_advance", "Net2_defaults"}
    with pytest.raises(AssertionError, match="without fast-math"):
        build("gcc", "-ffast-math", "-c", pid[1], "-o", tmp_path / "fast.o")


def test_the_test_program_fails_for_a_wrong_build(tmp_path):
    paths = jonc.export_c(ROOM, jonc.PID(0.25, 0.125), COST, tmp_path, horizon=9)
    assert "all 40 steps" in replay(paths).stdout
    paths[1].write_text(paths[1].read_text().replace("0.25 *", "0.26 *"))
    assert (done := replay(paths)).returncode == 1 and "FAILED at step" in done.stdout


class Touchy(jonc.Controller):
    """Its input hangs on rounding: by a chaotic state, or by the sign of a difference that is 0 at a lost reading."""

    chaotic: bool = eqx.field(static=True)

    def init(self, setup, key):
        return jnp.full(3, 0.3)

    def act(self, state, x):
        return 0.1 * (state if self.chaotic else jnp.sign(0.3 * x - 0.3 * state))[:2]

    def update(self, state, step):
        return 3.9 * state - 3.9 * state * state if self.chaotic else step.x


@pytest.mark.parametrize("chaotic", [False, True])
def test_the_record_ends_where_rounding_decides(chaotic, tmp_path, float32):
    with warnings.catch_warnings(record=True, action="always") as said:
        paths = jonc.export_c(problem().system, Touchy(chaotic), problem().costs.at(0), tmp_path, horizon=50)
    assert re.search(r"agrees .* all [12]?\d steps", replay(paths).stdout)
    assert chaotic or "depends on rounding" in str(said[0].message)


def test_the_header_says_what_each_part_of_a_sum_of_costs_is(tmp_path):
    own = jonc.Cost(lambda x, u, p: p["a-b"] * p["a_b"] * x[0], {"a-b": np.ones(2), "a_b": np.ones(2)})
    cost = (2 * jonc.huber(1.0) + COST + own).at(0)
    header = jonc.export_c(ROOM, jonc.Affine([[0]]), cost, tmp_path, horizon=5)[0].read_text()
    for text in ("fn_width; /* the loss's delta", "fn_target_2[1]; /* the set point", "['a-b']", "['a_b']"):
        assert text in header


def _printing(x):
    jax.debug.print("{}", x)
    return x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({"name": name}, "C identifier") for name in ("2fast", "a-b", "a\n", "é", "", "int", "../up", None)),
        ({"name": "math"}, "math.h"),
        ({"name": "pid_test"}, "test program of 'pid'"),
        (
            {"controller": jonc.Policy(lambda x: jnp.linalg.eigvalsh(jnp.eye(2) * x)[:1])},
            "no rule for eigh",
        ),
        ({"controller": jonc.Policy(_printing)}, "calls back to Python"),
        ({"controller": jonc.Policy(lambda x: x.astype(jnp.float16).astype(float))}, "float16"),
        ({"cost": jonc.Quadratic([[1]], np.ones((5, 1)))}, "one step's cost"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name_and_nothing_is_written(changes, message, tmp_path):
    given = {"system": ROOM, "controller": jonc.PID(0.1), "cost": COST, "folder": tmp_path / "out", "horizon": 5}
    with pytest.raises(ValueError, match=message):
        jonc.export_c(**given | changes)
    assert not list(tmp_path.iterdir())


def test_a_file_of_the_users_is_not_replaced(tmp_path):
    (tmp_path / "controller.c").write_text("mine")
    with pytest.raises(ValueError, match="export_c did not write it"):
        jonc.export_c(ROOM, jonc.PID(0.1), COST, tmp_path, horizon=5)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_command_exports_the_controller_as_it_was_tuned(tmp_path, capsys):
    (tmp_path / "e.toml").write_text("""format = 1
horizon = 20
trials = 2
benchmarks = []
plant = { A = [[0]], B = [[1]], time = "discrete" }
bank = { gains = [[[0]]] }
costs = { target = 1 }
offsets = { radius = 5 }
grid = { "costs.target" = [2, 3] }
controllers.fixed = { kind = "affine", gain = [[0]], tune = { offset = [1, 2, 3, 4] } }
controllers.lqr = { kind = "lqr" }
""")
    assert not jonc_here("run", tmp_path / "e.toml", "--out", out := tmp_path / "out")
    assert jonc_here("export", out, "--at", "target=3") and "--controller NAME: fixed, lqr" in capsys.readouterr().err
    assert jonc_here("export", out, "--controller", "fixed") and "--at target=VALUE" in capsys.readouterr().err
    assert not jonc_here("export", out, "--controller", "fixed", "--at", "costs.target=3", "--name", "pump")
    export = Export([out / "export" / "pump.h", out / "export" / "pump.c"])
    assert export.call("start") == 0 and export.u == 3 == export.given["target"] and export.u.dtype == np.float32
