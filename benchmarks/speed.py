"""jonc beside the baselines on the paper scenario, and on two published plants."""

import functools
import shutil
import subprocess
import warnings

import jax
import numpy as np

import jonc
from benchmarks import baselines
from benchmarks.measuring import KEY, ROOT, paper, published, show, timed, tracking, with_spread
from jonc.numerics import noise

CEILING = "C++ ceiling"  # it times itself


def drawn(scenario, trials):
    keys = jax.vmap(functools.partial(jonc.trial_key, KEY))(np.arange(trials))
    return *jax.vmap(scenario.sample)(keys), keys


def baseline_inputs(scenario, batch_length, trials):
    """What is shared, and each trial's data and exponential draws, in float64."""
    (costs, w, keys), (N, M) = drawn(scenario, trials), scenario.system.B.shape
    draws = jax.vmap(lambda key: noise.exponential(noise.seed_of(key), 0, (N + M,))[:N])(keys)
    Q = np.broadcast_to(np.reshape(costs.Q, (trials, -1, N, N)), (trials, scenario.horizon, N, N))
    A, B, gains = (np.asarray(array, float) for array in (scenario.system.A, scenario.system.B, scenario.bank.gains))
    shared = A, B, gains, baselines.steady_maps(A, B, gains), batch_length
    return shared, [np.asarray(array, float) for array in (Q, costs.target, w, draws)]


def looped(solve, scenario, batch_length, trials):
    shared, data = baseline_inputs(scenario, batch_length, trials)
    return lambda: np.array([baselines.python_loop(solve, *shared, *trial) for trial in zip(*data, strict=True)])


def totals(scenario, controller, trials):
    return lambda: jonc.monte_carlo(scenario, controller, trials=trials, key=KEY).total_cost


def race(contenders, ratios, rounds=7):
    """Time the contenders in turn, round after round, so that a busy moment of the machine slows them all alike.

    Each is a function that returns its trials' costs, and the relative difference from the first's that it is allowed.
    """
    firsts = {name: timed(function, repeats=1, warm_up=False) for name, (function, _) in contenders.items()}
    rates = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, (function, _) in contenders.items():
            slow = name == "CVXPY loop"  # timed once
            result = firsts[name] if slow else timed(function, repeats=1, warm_up=False)
            rates[name].append(result.value if name == CEILING else len(result.value) / result.seconds)
    show("", "trials/s", "spread", "first call s", "cost differs")
    expected = np.asarray(next(iter(firsts.values())).value, float)
    for name, (_, allowed) in contenders.items():
        costs = np.atleast_1d(np.asarray(firsts[name].value, float))
        difference = abs(costs.mean() / expected[: len(costs)].mean() - 1)
        show(name, *with_spread(rates[name]), f"{firsts[name].seconds:.1f}", f"{difference:.0e}" if allowed else "")
        if allowed and not difference <= allowed:
            raise SystemExit(f"{name} does not reach the same costs as jonc.")
    for top, bottom in ratios:
        if bottom in rates:
            show(f"  {top} / {bottom}", *with_spread(np.divide(rates[top], rates[bottom])))


def run(options):
    scenario, ftpl = paper()
    system, data = scenario.system, drawn(scenario, 1024)
    robust = jonc.Scenario(
        system, costs=jonc.huber(scenario.costs.target), disturbances=scenario.disturbances, horizon=500
    )
    shared, arrays = baseline_inputs(scenario, 7, 16)

    def one(costs, w, key):
        return jonc.rollout(system, ftpl, costs, w, key=key).total_cost

    contenders = {
        "monte_carlo": (totals(scenario, ftpl, 10_240), None),
        "vmap_trials": (functools.partial(jonc.vmap_trials(one), *data), 1e-4),
        "jit(vmap(rollout))": (functools.partial(jax.jit(jax.vmap(one)), *data), 1e-4),
        CEILING: (lambda: float(subprocess.check_output([ROOT / "benchmarks/ceiling/run"]).split()[0]), None),
        "ProjectedGradient": (totals(*paper(oracle=jonc.ProjectedGradient()), 2048), 1e-4),
        "DAC": (totals(scenario, jonc.DAC(scenario.bank.gains[0], bias=scenario.offsets), 10_000), None),
        "Huber, history": (totals(robust, ftpl, 128), None),
        "Huber, surrogate": (totals(robust, paper(surrogate=True)[1], 10_000), None),
        "plain JAX": (functools.partial(baselines.plain_jax, *shared, *arrays), 1e-3),
        "SciPy loop": (looped(baselines.scipy_solver, scenario, 7, 2), 1e-3),
        "CVXPY loop": (looped(baselines.cvxpy_solver(3, 2), scenario, 7, 1), 1e-3),
    }
    if not shutil.which("g++"):
        del contenders[CEILING]
    ratios = [("monte_carlo", rival) for rival in ("SciPy loop", "CVXPY loop", "DAC")]
    race(
        contenders,
        [
            *ratios,
            ("ProjectedGradient", "plain JAX"),
            ("monte_carlo", CEILING),
            ("vmap_trials", "jit(vmap(rollout))"),
        ],
    )

    for name in ("ammonia-reactor", "j100-jet-engine"):
        if (path := options.data / "plants" / f"{name}.json").is_file():
            on_plant(name, tracking(*published(path)))


def on_plant(name, scenario):
    """Which of several tied gains is held can differ in float32, so the costs are checked in float64."""
    for H in (7, scenario.bank.batch_length):
        print(f"\n{name}, H = {H}")
        controller = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=H)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "batch_length=7 is below")
            loop = looped(baselines.scipy_solver, scenario, H, 1 if H == 7 else 8)
            contenders = {"monte_carlo": (totals(scenario, controller, 2048), None), "SciPy loop": (loop, None)}
            race(contenders, [("monte_carlo", "SciPy loop")], rounds=5)
            with jax.enable_x64(True):
                found, expected = totals(scenario, controller, 1)(), looped(baselines.scipy_solver, scenario, H, 1)()
        print(f"  In float64, the costs differ by {abs(found[0] / expected[0] - 1):.0e}")
        np.testing.assert_allclose(found, expected, rtol=1e-6)
