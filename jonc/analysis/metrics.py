"""The metrics that an experiment file can name. `states` lists the states that count, from 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics.linalg import diagonal, epsilon, matmul, norm, ratio, safe_sqrt
from jonc.numerics.solvers import solve
from jonc.problem.costs import Quadratic
from jonc.problem.plant import Plant, dynamics_of
from jonc.simulation.monte_carlo import Trial


def peak(trial: Trial, *, states: list[int] | None = None) -> Float[Array, ""]:
    """The largest size that any of the states reaches."""
    return jnp.abs(trial.run.states[:, _columns(trial, states)]).max()


def settling_time(
    trial: Trial, *, states: list[int] | None = None, target: Numbers | None = None, band: Numbers | None = None
) -> Float[Array, ""]:
    """The number of steps after which each state stays within `band` of `target`. It is T if they never do.

    By default the band is 2% of that state's largest error, and a `Quadratic` gives the target and the states. Where
    it weighs only combinations of states, as a cost on outputs does, the plant's outputs are judged in their place.
    """
    costs, path, columns = trial.costs, trial.run.states[:-1], _columns(trial, states)
    width = None if band is None else checks.positive("band", band, ndim=(0, 1))
    if target is not None:
        return _last_outside(path[:, columns] - checks.real_array("target", target, ndim=(0, 1)), width)
    if not isinstance(costs, Quadratic):
        raise ValueError("settling_time takes its target from a quadratic cost. For this cost, give it target.")
    if states:
        return _last_outside((path - costs.target)[:, columns], width)
    errors, C = (path - costs.target) * (diagonal(costs.Q) > 0), trial.scenario.system.C
    Q = costs.Q.reshape(-1, *costs.Q.shape[-2:]).mean(axis=0)
    unit = ratio(1.0, safe_sqrt(diagonal(Q)))
    Q = (Q + Q.T) / 2 * unit * unit[:, None]
    weighed = solve(Q + epsilon() ** 0.5 * jnp.eye(len(Q)), Q)  # the projection on the errors that cost something
    blind = diagonal(weighed).sum() < (unit > 0).sum() - 0.5
    errors, raw = jnp.where(blind, matmul(ratio(errors, unit), weighed) * unit, errors), errors
    size = 1 if width is None else width.size
    if C is None or size not in (1, len(C)):
        return _last_outside(errors, width)
    on_outputs, rows = _last_outside(matmul(raw, C.T), width), C * unit
    is_on_outputs = blind & (norm(rows - matmul(rows, weighed)) <= 0.1 * norm(rows)).all()
    return jnp.where(is_on_outputs, on_outputs, _last_outside(errors, width)) if size in (1, len(Q)) else on_outputs


def _last_outside(errors: Float[Array, "T n"], band: Array | None) -> Float[Array, ""]:
    outside = ~(jnp.abs(errors) <= (0.02 * jnp.abs(errors).max(axis=0) if band is None else band)).all(axis=1)
    return (outside * jnp.arange(1, len(errors) + 1)).max().astype(float)


def input_energy(trial: Trial) -> Float[Array, ""]:
    """The sum of the inputs' squares."""
    return (trial.run.inputs**2).sum()


def drawn(trial: Trial) -> dict[str, Array]:
    """The trial's start, and its true plant's matrices or, for a `Plant`, its parameters at step 0."""
    if not isinstance(plant := dynamics_of(trial.plant), Plant):
        return {"x1": trial.x1, "plant.A": plant.A, "plant.B": plant.B}
    leaves = jax.tree.leaves_with_path({"plant": plant.params})
    named = {jax.tree_util.keystr(path, simple=True, separator="."): jnp.asarray(leaf) for path, leaf in leaves}
    return {"x1": trial.x1} | {name: leaf[0] if leaf.ndim else leaf for name, leaf in named.items()}


def _columns(trial: Trial, states: list[int] | None) -> list[int]:
    every = list(range(trial.scenario.system.state_size))
    if states is not None and not (isinstance(states, list) and states and all(each in every for each in states)):
        raise ValueError(f"states must list some of the states from 0 to {every[-1]}, but is {states!r}.")
    return list(map(int, states or every))
