"""jonc beside the baselines on the paper scenario, and on two published plants."""

import functools
import subprocess
import warnings

import jax
import numpy as np

import jonc
from benchmarks import baselines
from benchmarks.measuring import KEY, paper, published, show, timed, tracking
from jonc.problem import noise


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


class Race:
    """Times contenders on the same trials, and checks that they reach the costs of the first."""

    def __init__(self):
        self.rates, self.costs = {}, None
        show("", "trials/s", "spread", "compile s", "cost differs")

    def enter(self, name, function, *, agrees=None, **options):
        result = timed(function, **options)
        costs = np.asarray(result.value, float)
        self.costs = costs if self.costs is None else self.costs
        self.rates[name] = rate = len(costs) / result.seconds
        difference = abs(costs.mean() / self.costs[: len(costs)].mean() - 1)
        compiling = f"{result.first - result.seconds:.1f}" if options.get("warm_up", True) else ""
        cells = f"{rate:,.0f}" if rate > 100 else f"{rate:.3g}", f"±{result.spread:.0%}", compiling
        show(name, *cells, f"{difference:.0e}" if agrees else "")
        if agrees and not difference <= agrees:
            raise SystemExit(f"{name} does not reach the same costs as jonc.")

    def ratio(self, top, bottom):
        if bottom in self.rates:
            value = self.rates[top] / self.rates[bottom]
            print(f"  {top} / {bottom}: {value:,.0f}" if value > 100 else f"  {top} / {bottom}: {value:.3g}")


def run(options):
    scenario, ftpl = paper()
    system, race, data = scenario.system, Race(), drawn(scenario, 1024)

    def one(costs, w, key):
        return jonc.rollout(system, ftpl, costs, w, key=key).total_cost

    race.enter("monte_carlo", totals(scenario, ftpl, 10_000))
    race.enter("vmap_trials", functools.partial(jonc.vmap_trials(one), *data), agrees=1e-4, repeats=21)
    race.enter("jit(vmap(rollout))", functools.partial(jax.jit(jax.vmap(one)), *data), agrees=1e-4)
    if options.ceiling.is_file():
        rates = [float(subprocess.check_output([options.ceiling]).split()[0]) for _ in range(3)]
        race.rates["C++ ceiling"] = np.median(rates)
        show("C++ ceiling", f"{np.median(rates):,.0f}", f"±{np.ptp(rates) / 4 / np.median(rates):.0%}")
    for oracle in (jonc.ProjectedGradient(), jonc.NewtonOracle()):
        race.enter(type(oracle).__name__, totals(*paper(oracle=oracle), 2048), agrees=1e-4, repeats=3)
    race.enter("DAC", totals(scenario, jonc.DAC(scenario.bank.gains[0], bias=scenario.offsets), 10_000))
    robust = jonc.Scenario(
        system, costs=jonc.huber(scenario.costs.target), disturbances=scenario.disturbances, horizon=500
    )
    race.enter("Huber, history", totals(robust, ftpl, 16), repeats=3)
    race.enter("Huber, surrogate", totals(robust, paper(surrogate=True)[1], 10_000))

    shared, arrays = baseline_inputs(scenario, 7, 32)
    race.enter("plain JAX", functools.partial(baselines.plain_jax, *shared, *arrays), agrees=2e-3, repeats=3)
    race.enter("SciPy loop", looped(baselines.scipy_solver, scenario, 7, 2), agrees=2e-3, repeats=3, warm_up=False)
    race.enter(
        "CVXPY loop", looped(baselines.cvxpy_solver(3, 2), scenario, 7, 1), agrees=2e-3, repeats=1, warm_up=False
    )
    for rival in ("SciPy loop", "plain JAX", "CVXPY loop", "DAC"):
        race.ratio("monte_carlo", rival)
    race.ratio("ProjectedGradient", "plain JAX")
    race.ratio("vmap_trials", "C++ ceiling")
    race.ratio("jit(vmap(rollout))", "C++ ceiling")

    latency(scenario, ftpl)
    for name in ("ammonia-reactor", "j100-jet-engine"):
        if (path := options.data / "plants" / f"{name}.json").is_file():
            on_plant(name, tracking(*published(path)))


def latency(scenario, controller):
    cost = scenario.sample(KEY)[0].at(0)
    start = jonc.Driver.start(scenario.system, controller, cost, horizon=70)

    def steps():
        driver = start
        for _ in range(70):
            driver = driver.advance(cost, np.asarray(driver.u)[[0, 1, 0]])
        return driver.u

    result = timed(steps)
    print(f"\nOne step of a Driver: {1e6 * result.seconds / 70:.0f} µs ±{result.spread:.0%}")


def on_plant(name, scenario):
    for batch_length in (7, scenario.bank.batch_length):
        print(f"\n{name}, H = {batch_length}")
        race, controller = Race(), jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=batch_length)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "batch_length=7 is below")
            race.enter("monte_carlo", totals(scenario, controller, 2048), repeats=5)
        race.enter("SciPy loop", looped(baselines.scipy_solver, scenario, batch_length, 2), agrees=1e-2, repeats=3)
        race.ratio("monte_carlo", "SciPy loop")
