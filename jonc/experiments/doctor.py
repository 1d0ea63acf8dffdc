"""A report on the default device: whether each controller is right there, and how fast."""

import functools
import importlib.metadata
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jonc import checks
from jonc.controllers.controller import Controller
from jonc.runtime.threads import cores, side_by_side
from jonc.simulation.monte_carlo import MonteCarloResult, monte_carlo
from jonc.simulation.scenario import Scenario
from jonc.sweeps import recipes
from jonc.sweeps.wrapping import fitted
from jonc.testing import small_scenario

CONTROLLERS: dict[str, Callable[[Scenario], Controller]] = {
    "LQR": recipes.lqr,
    "HInfinity": recipes.h_infinity,
    "RegretOptimal": recipes.regret_optimal,
    "TrackingLQR": recipes.tracking_lqr,
    "BatchFTPL": functools.partial(recipes.batch_ftpl, batch_length=4),
    "DAC": functools.partial(recipes.dac, bias="offsets"),
    "Spectral": functools.partial(recipes.spectral, bias="offsets"),
    "SteadyStateOGD": recipes.steady_state_ogd,
    "ForecastLQR": recipes.forecast_lqr,
    "MPC": functools.partial(recipes.mpc, horizon=10),
    "PID": lambda scenario: recipes.pid(scenario, kp=0.2, ki=0.05),
    "GAPS": recipes.gaps,
    "Adaptive": functools.partial(recipes.adaptive, inner="lqr"),
    "Observed": lambda scenario: fitted(scenario, recipes.lqr, observed=True, safe=False),
    "Centred": lambda scenario: fitted(scenario, recipes.lqr, centred={"x": 1, "u": 0.5}, safe=False),
    "Safe": lambda scenario: fitted(scenario, lambda scenario: recipes.lqr(scenario, offset=3.0)),
}
_COMPARED, _TOLERANCE, _HORIZON = 64, 1e-3, 100
_PCI = Path("/sys/bus/pci/devices")


def examine(say: Callable[[str], None]) -> bool:
    """Say the report, line by line. It returns whether every controller agreed."""
    if (named := jax.config.values["jax_platforms"]) and "cpu" not in named.split(","):
        jax.config.update("jax_platforms", f"{named},cpu")  # which gives the reference
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    for line in machine(device):
        say(line)
    say(f"\nfloat32 on the device against float64 on the CPU, over {_COMPARED} trials of {_HORIZON} steps")
    say(f"{'controller':<16}{'differs by':>11}{'trials/s':>14}{'on the CPU':>14}")
    with warnings.catch_warnings(action="ignore"):
        outcomes = side_by_side([functools.partial(_compared, build, device, cpu) for build in CONTROLLERS.values()])
        for (name, build), outcome in zip(CONTROLLERS.items(), outcomes, strict=True):
            if isinstance(outcome, str):
                say(f"{name:<16}FAILED: {outcome}")
                continue
            rates = {each: _rate(build, each) for each in {device, cpu}}
            verdict = "" if outcome <= _TOLERANCE else "  WRONG"
            say(f"{name:<16}{outcome:>11.0e}{rates[device]:>14,.0f}{rates[cpu]:>14,.0f}{verdict}")
    sound = all(not isinstance(outcome, str) and outcome <= _TOLERANCE for outcome in outcomes)
    say("\nEvery controller agrees." if sound else "\nSome disagree. Try JONC_PLAIN=1, and report both outputs.")
    return sound


def machine(device: Any) -> Iterator[str]:
    names = (str(each.name) for each in importlib.metadata.distributions())
    packages = sorted(
        {name for name in names if name.startswith(("jonc", "jax", "equinox", "libtpu", "ziglang", "cuda-"))}
    )
    yield ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, with {cores()} cores"
    yield f"Default device: {device.device_kind} ({device.platform}), one of {jax.local_device_count()}"
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "XLA_FLAGS", "JONC_KERNELS", "JONC_PLAIN"):
        yield from [f"{name}={os.environ[name]}"] if name in os.environ else []
    if device.platform == "cpu" and _has_nvidia_card():
        yield 'This machine has an NVIDIA card that JAX cannot see. Install the extra, as in pip install ".[cuda]",'
        yield "check that nvidia-smi finds the card, and unset JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."


def _has_nvidia_card() -> bool:
    """The bus shows one even with no driver. Under WSL only the driver's library does."""
    cards = [path.parent for path in _PCI.glob("*/vendor") if path.read_text().strip() == "0x10de"]
    displays = any((card / "class").read_text().startswith("0x03") for card in cards)
    return displays or Path("/usr/lib/wsl/lib/libcuda.so").exists()


def _runner(build: Callable, device: Any, trials: int, x64: bool = False) -> Callable[[], MonteCarloResult]:
    def run() -> MonteCarloResult:
        with jax.default_device(device), jax.enable_x64(x64):
            return monte_carlo(*made(), trials=trials, key=checks.seeded(0))

    made = functools.cache(lambda: (scenario := small_scenario(_HORIZON), build(scenario)))
    return run


def _trials(device: Any) -> int:
    return 1024 * cores() if device.platform == "cpu" else 65_536


def _compared(build: Callable, device: Any, cpu: Any) -> float | str:
    """The largest relative difference in a trial's cost, or what went wrong."""
    try:
        found, expected = _runner(build, device, _trials(device))(), _runner(build, cpu, _COMPARED, True)()
    except Exception as error:  # one controller's failure should not hide the others'
        return f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"
    return float(np.abs(found.total_cost[:_COMPARED] / expected.total_cost - 1).max())


def _rate(build: Callable, device: Any) -> float:
    run, times = _runner(build, device, _trials(device)), []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return _trials(device) / min(times)
