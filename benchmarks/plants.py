"""Default banks, oracle errors and runs on the published plants.

An oracle's error is how far its value is above SciPy's best over the bank, relative to the objective's range. `missed`
is how far, at worst, the error exceeded the reported gap.
"""

import warnings

import jax
import numpy as np
import scipy.optimize

import jonc
from benchmarks.baselines import steady_maps
from benchmarks.measuring import KEY, published, show, tracking
from jonc.experiments.inspection import reach_ratio


def oracle_errors(system, bank):
    """The worst error of the default oracle and of projected gradient, and the worst miss of either's gap."""
    maps = steady_maps(*(np.asarray(array, float) for array in (system.A, system.B, bank.gains)))
    steady, (N, M), rng = jonc.steady_states(system, bank, jonc.Box(-1, 1)), system.B.shape, np.random.default_rng(0)
    errors, missed = np.zeros(2), 0
    for spread in (0.1, 0.5, 2, 30):
        root = rng.normal(size=(N, N)) / np.sqrt(N)
        target = maps[rng.integers(100)] @ rng.normal(size=M) * spread
        target += rng.normal(size=N) * np.linalg.norm(target) / N
        fits = (scipy.optimize.lsq_linear(root @ G, root @ target, (-1, 1), method="bvls", tol=1e-14) for G in maps)
        least, corners = 2 * min(fit.cost for fit in fits), rng.choice([-1, 1], (64, M))
        span = np.sum(((corners @ maps.mT - target) @ root.T) ** 2, axis=-1).max() - least
        for index, oracle in enumerate((jonc.ExactOracle(), jonc.ProjectedGradient())):
            found = jax.device_get(oracle(jonc.Quadratic(root.T @ root, target), steady))
            excess = np.sum((root @ (maps[found.gain_index] @ found.offset - target)) ** 2) - least
            errors[index], missed = max(errors[index], excess / span), max(missed, (excess - found.gap) / span)
    return *errors, missed


def largest_state(system, bank):
    """Over eight batches, or 100,000 steps if that is less."""
    scenario = tracking(system, bank, min(8 * bank.batch_length, 100_000))
    metrics = {"size": lambda trial: abs(trial.run.states).max()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jonc.monte_carlo(scenario, jonc.BatchFTPL(bank, scenario.offsets), trials=2, key=KEY, metrics=metrics)
    return f"{result.metrics['size'].max():.2g}" + "".join(
        f" {flag.name}" for flag in jonc.Status(int(result.status.max()))
    )


def run(options):
    paths = [*sorted(options.data.glob("plants/*.json")), *options.data.glob("mat/[hp]*.mat")]
    if not paths:
        print(f"There are no plants in {options.data}.")
    for x64 in (True, False):
        show(f"float{64 if x64 else 32}", "H", "Z / X", "default error", "descent error", "missed", "largest state")
        for path in paths:
            with jax.enable_x64(x64):
                system, bank = published(path)
                errors = (f"{error:.0e}" for error in oracle_errors(system, bank))
                sizes = f"{bank.batch_length:,}", f"{reach_ratio(system, bank):.1f}"
                show(f"{path.stem} {system.B.shape}", *sizes, *errors, largest_state(system, bank))
            jax.clear_caches()
