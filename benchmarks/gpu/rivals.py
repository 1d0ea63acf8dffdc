"""BatchFTPL without jonc, on data that was drawn beforehand: in plain JAX, and as a hand-written CUDA kernel."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import baselines
from benchmarks.speed import baseline_inputs
from jonc._kernels.cuda import launching
from jonc._kernels.cuda.source import THREADS, Source

BATCH = 7


def plain_jax(scenario, trials, drawn):
    """A function, and its arguments, that give each trial's cost. The first `drawn` trials repeat."""
    (*shared, _), data = baseline_inputs(scenario, BATCH, drawn)
    data = [jnp.asarray(each)[np.arange(trials) % drawn] for each in data]
    return lambda shared, data: baselines.plain_jax(*shared, BATCH, *data), jax.device_put((shared, data))


def by_hand(scenario, trials, drawn):
    (A, B, gains, maps, _), (Q, target, w, draws) = baseline_inputs(scenario, BATCH, drawn)
    E = np.linalg.qr(maps[0])[0]
    bank = np.hstack([gains.reshape(-1, 6), (E.T @ maps).reshape(-1, 4)])
    plant = np.concatenate([each.ravel() for each in (A, B, E, A - B @ gains[0], bank)])
    steps = np.concatenate([Q.reshape(drawn, -1, 9), target, w], axis=2).transpose(1, 2, 0)

    numbers = {"THREADS": THREADS, "GAINS": len(gains), "HORIZON": scenario.horizon, "BATCH": BATCH, "DRAWN": drawn}
    defined = "".join(f"#define {name} {x}\n" for name, x in (numbers | {"SCALE": f"{baselines.SCALE}f"}).items())
    kernel = launching.ready(Source(defined + Path(__file__).with_name("twin.cu").read_text(), [], 0, 0), trials)
    totals = [jax.ShapeDtypeStruct((trials,), jnp.float32)]
    return lambda *given: kernel(given, totals)[0], [jnp.asarray(x, jnp.float32) for x in (plant, steps, draws.T)]
