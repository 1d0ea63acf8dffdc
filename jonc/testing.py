"""The standard that every controller must meet, as one call, and the programs that jonc would run."""

import contextlib
import io
import pickle
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jonc import checks, signals
from jonc._xla.switch import TRICKS, turned_off
from jonc.controllers.controller import Controller, Setup
from jonc.controllers.domains import domains
from jonc.controllers.suitability import require_suited
from jonc.gains.bank import GainBank
from jonc.problem.costs import Quadratic, blank_step
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.runtime import dispatch
from jonc.simulation.driver import started
from jonc.simulation.monte_carlo import monte_carlo, trials_as_work
from jonc.simulation.rollout import Run, rollout
from jonc.simulation.scenario import Scenario, begun, conditions_of, rechecked, setup_of, trial_key
from jonc.simulation.world import World
from jonc.status import Status
from jonc.training.slopes import Task, slopes_as_work

__all__ = ["check_controller", "lowered"]


def check_controller(build: Callable[[Scenario], Controller], *, scenario: Scenario | None = None) -> None:
    """Check that a controller works in every way that jonc runs one. It compiles about a dozen programs.

    - The plain call, `jit` with the data passed or closed over, `vmap`, `Driver` and plain mode agree.
    - `monte_carlo` agrees with them, both as a kernel and by XLA.
    - float32 agrees with float64, unless it is flagged `INEXACT`, or has a flag that float64 lacks.
    - The gradient in the disturbances and in each float leaf is finite, and matches finite differences.
    - It pickles, apart from a network's activations, and compiles once for any values of its leaves.
    - It lowers for CUDA and TPU with no callback.

    Args:
        build: A function from a scenario to the controller, such as `lambda scenario: jonc.LQR(scenario.system)`. It is
            called once in each precision.
        scenario: A short problem to check it on. The default, None, is 20 steps of a stable plant with two states and
            two inputs, which has a bank, offsets, `state_limits` and `disturbance_limits`.

    Raises:
        AssertionError: At the first fault, which it names.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"The run |\d+ of \d+ trials ")  # the flags themselves are compared
        with jax.enable_x64(True):
            exact = _Case(build, scenario)
            for check in (_ways_agree, _drives, _slopes_match, _pickles, _compiles_once):
                check(exact)
        with jax.enable_x64(False):
            rounded = _Case(build, scenario)
            _float32_agrees(rounded, exact)
            _lowers(rounded)


def lowered(
    scenario: Scenario, controller: Controller, *, trials: int, device: jax.Device, gradient: bool = False
) -> jax.stages.Lowered:
    """The program that `monte_carlo` would run for one chunk of trials on a device, to compile and inspect.

    Args:
        scenario: The problem.
        controller: The controller.
        trials: The number of trials, which sets the chunk's size.
        device: The one device. It may be absent, as those of `jax.experimental.topologies` are.
        gradient: Whether to give the program that `tune` would run, for every leaf that can be tuned. The default is
            False.

    Returns:
        A `jax.stages.Lowered`.

    Raises:
        ValueError: If the controller does not suit the scenario.
    """
    require_suited(controller, setup_of(scenario), scenario.costs)
    scenario, key, trials = rechecked(scenario), checks.seeded(0), checks.count("trials", trials)
    if not gradient:
        return dispatch.lowered(
            trials_as_work(scenario, controller, key, np.arange(trials), {}, "totals", False), device
        )
    leaves = enumerate(zip(jax.tree.leaves(controller), domains(controller), strict=True))
    chosen = {i: kind for i, (leaf, kind) in leaves if eqx.is_inexact_array_like(leaf) and kind != "fixed"}
    task = Task.of(scenario, controller, chosen, key, None, False)
    return dispatch.lowered(slopes_as_work(task, trials, 1.0, [device]), device)


class _Case:
    """The controller on trial 0 of the scenario, in the working precision."""

    def __init__(self, build: Callable[[Scenario], Controller], scenario: Scenario | None) -> None:
        checks.require_type("scenario", scenario, Scenario | None, "a jonc.Scenario")  # type: ignore[arg-type]
        self.scenario = small_scenario() if scenario is None else checks.in_working_precision(scenario)
        self.controller, self.key = build(self.scenario), trial_key(checks.seeded(0), 0)
        (self.costs, self.w), self.conditions = self.scenario.sample(self.key), self.scenario.conditions(self.key)
        with _check(f"the plain call in {checks.precision()}"):
            self.expected = self.run(self.controller, self.w)

    def run(self, controller: Controller, w: Array) -> Run:
        return rollout(self.scenario.system, controller, self.costs, w, key=self.key, **self.conditions)

    def trials(self, controller: Controller) -> Any:
        return monte_carlo(self.scenario, controller, trials=2, key=checks.seeded(0))

    def require_same(self, run: Run) -> None:
        _require_close((run.inputs, run.status), (self.expected.inputs, self.expected.status), 1e-6)


@contextlib.contextmanager
def _check(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code may raise anything
        raise AssertionError(f"The controller fails the check of {name}. {type(error).__name__}: {error}") from error


def _require_close(found: PyTree, expected: PyTree, tolerance: float) -> None:
    """Each column is judged against its own largest entry, so that units do not matter."""
    sizes = jax.tree.map(lambda x: np.abs(np.atleast_1d(np.asarray(x, float))).max(axis=0).clip(1e-300), expected)
    scaled = (jax.tree.map(lambda x, size: np.asarray(x, float) / size, tree, sizes) for tree in (found, expected))
    chex.assert_trees_all_close(*scaled, rtol=0, atol=tolerance)


def _ways_agree(case: _Case) -> None:
    controller, w, expected = case.controller, case.w, case.expected
    with _check("finite results"):
        chex.assert_tree_all_finite((expected.inputs, expected.total_cost))
    with _check("jit, with the controller passed"):
        case.require_same(eqx.filter_jit(case.run)(controller, w))
    with _check("jit, with the controller and the costs closed over"):
        case.require_same(jax.jit(lambda w: case.run(controller, w))(w))
    with _check("vmap"):
        both = jax.vmap(lambda w: case.run(controller, w))(jnp.stack([w / 2, w]))
        case.require_same(jax.tree.map(lambda leaf: leaf[1], both))
    ways = {"monte_carlo": turned_off.value, "XLA": turned_off.value | {"kernels"}, "plain mode": TRICKS}
    for name, tricks in ways.items():
        with _check(name), turned_off(tricks):
            found = case.trials(controller)
            _require_close((found.total_cost[0], found.status[0]), (expected.total_cost, expected.status), 1e-6)


def _drives(case: _Case) -> None:
    scenario, (world, state, tick), inputs = case.scenario, begun(case.scenario, case.key), []
    with _check("Driver"):
        given: dict[str, Any] = {"lost": tick.lost, "u0": tick.u, "linear": conditions_of(scenario, case.key).is_linear}
        setup = Setup(scenario.system, tick.shown, scenario.horizon, blank_step(case.costs), scenario.delay, **given)
        driver = started(case.controller, setup, case.key, tick.outlook)
        for _ in range(scenario.horizon):
            state, tick = eqx.filter_jit(World.step)(world, state, driver.u)
            driver = driver.advance(tick.cost, tick.shown, applied=tick.u, outlook=tick.outlook, lost=tick.lost)
            inputs.append(tick.u)
        _require_close(np.array(inputs), case.expected.inputs, 1e-6)


def _slopes_match(case: _Case) -> None:
    leaves, layout = jax.tree.flatten((case.controller, case.w))
    paths = [path for path, _ in jax.tree.leaves_with_path(case.controller)]
    names = [*(f"controller{jax.tree_util.keystr(path)}" for path in paths), "the disturbances"]
    kinds, rng = [*domains(case.controller), None], np.random.default_rng(0)
    free = {i: leaf for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and kinds[i] != "fixed"}

    @jax.jit
    @jax.value_and_grad
    def cost(free: dict[int, Array]) -> Array:
        return case.run(*jax.tree.unflatten(layout, [free.get(i, leaf) for i, leaf in enumerate(leaves)])).total_cost

    with _check("the gradient"):
        value, slopes = cost(free)
    for index, leaf in free.items():
        with _check(f"the gradient in {names[index]}"):
            chex.assert_tree_all_finite(slopes[index])
            move = rng.normal(size=leaf.shape) * np.nan_to_num(leaf, posinf=0, neginf=0)
            slope, steps = np.vdot(slopes[index], move), (1e-5, -1e-5, 1e-7, -1e-7)
            # At a kink, the slope may lie anywhere between those of the two sides. A long step may cross a jump.
            sides = np.reshape([(cost(free | {index: leaf + h * move})[0] - value) / h for h in steps], (2, 2))
            tolerance = 1e-4 * abs(slope) + 1e-6 * abs(value)
            if not ((sides.min(axis=1) - tolerance <= slope) & (slope <= sides.max(axis=1) + tolerance)).any():
                raise ValueError(f"Along one direction it is {slope:.6g}, and differences give {sides[0].mean():.6g}.")


def _pickles(case: _Case) -> None:
    def activation(leaf: Any) -> bool:  # those of JAX and Equinox do not pickle, and no user can mend that
        return callable(leaf) and getattr(leaf, "__module__", "").split(".")[0] in ("jax", "equinox")

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:  # pickle cannot find a class that a test defines
            if isinstance(obj, type) and "<locals>" in obj.__qualname__:
                local.append(obj)
                return len(local) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, pid: int) -> type:
            return local[pid]

    with _check("pickling"):
        (theirs, own), local, file = eqx.partition(case.controller, activation), list[type](), io.BytesIO()
        Writer(file).dump(own)
        case.require_same(case.run(eqx.combine(theirs, Reader(io.BytesIO(file.getvalue())).load()), case.w))


def _compiles_once(case: _Case) -> None:
    def nudged(leaf: Any) -> Any:
        return leaf * (1 - 1e-9) if isinstance(leaf, float) or eqx.is_inexact_array(leaf) else leaf

    with _check("compiling once for any values. Hold each float as an array, or mark it static"):
        program = eqx.filter_jit(chex.assert_max_traces(lambda *arguments: case.run(*arguments), n=1))
        try:
            for controller in (case.controller, jax.tree.map(nudged, case.controller)):
                program.lower(controller, case.w)  # type: ignore[attr-defined]
        finally:
            chex.clear_trace_counter()


def _float32_agrees(case: _Case, exact: _Case) -> None:
    with _check("float32 against float64. Look for cancellation, or for jax.random without dtype=jnp.float32"):
        found = case.trials(case.controller)
        for cost, status in ((case.expected.total_cost, case.expected.status), (found.total_cost[0], found.status[0])):
            if not int(status) & (int(Status.INEXACT) | ~int(exact.expected.status)):  # other flags are not rounding's
                _require_close(cost, exact.expected.total_cost, 1e-3)


def _lowers(case: _Case) -> None:
    with _check("lowering for CUDA and TPU with no callback"):
        program = jax.jit(lambda w: case.run(case.controller, w).total_cost)
        text = jax.export.export(program, platforms=["cuda", "tpu"])(case.w).mlir_module()
        if calls := re.findall(r"@\w*callback\w*", text):
            raise ValueError(f"It calls the host, through {calls[0]}.")


def small_scenario(horizon: int = 20) -> Scenario:
    """One on which every built-in controller runs, and whose limits bind."""
    system = LinearSystem([[0.5, 0.2], [-0.1, 0.4]], [[1, 0.25], [0, 0.5]])
    bank = GainBank.certify(system, [[[0.125, 0], [0, 0.125]], [[0, 0], [0, 0]], [[-0.125, 0], [0.25, -0.25]]])
    costs = Quadratic([[2, 0.5], [0.5, 1]], signals.uniform(1, 3, shape=2), np.diag([0.25, 0.125]))
    limits: dict[str, Any] = {"state_limits": Box(-4, [1.75, 4]), "disturbance_limits": Box(-0.25, 0.25)}
    noise = signals.uniform(-0.2, 0.2, shape=2)
    return Scenario(
        system, costs=costs, disturbances=noise, horizon=horizon, x1=[0.5, -1], bank=bank, offsets=Box(-1, 1), **limits
    )
