"""A driver's step as programs, from the fields of the C structs `state` and `given` to those of `state`."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc._kernels.code import Unsupported
from jonc._kernels.jaxprs import needed_for, program_of, varying
from jonc._kernels.plain.source import evaluated
from jonc._xla.programs import Program, Value, pruned
from jonc.controllers.controller import Controller, Setup
from jonc.problem.costs import Costs
from jonc.problem.forecast import Outlook
from jonc.runtime.packing import packed
from jonc.simulation.driver import Driver, acted, begun, replanned, updated

# Why a call was refused. These bits follow those of `Status`.
NOT_FINITE, PAST_HORIZON, NOT_STARTED = 256, 512, 1024


class Given(NamedTuple):
    """What the caller says at each step."""

    x: Float[Array, " P"]
    applied: Float[Array, " M"]
    cost: Costs
    outlook: Outlook | None


class Stage(NamedTuple):
    program: Program
    reads: list[str]  # the fields that are its inputs
    writes: list[str]


class TracedStep(NamedTuple):
    stages: dict[str, Stage]
    state: dict[str, Value]  # the fields that some stage changes. The rest of a driver is constant.
    given: dict[str, np.ndarray]  # the fields, with their defaults
    paths: list[tuple]  # of those, in `Given`
    endless: bool


def traced_step(controller: Controller, setup: Setup, key: PRNGKeyArray, defaults: Given) -> TracedStep:
    def begin(given: Given, horizon: int = setup.horizon) -> Driver:
        lost = ~jnp.isfinite(given.x)
        first = dataclasses.replace(setup, x1=jnp.where(lost, 0, given.x), lost=lost, horizon=horizon)
        return begun(controller, first, key, given.outlook)

    def update(driver: Driver, given: Given) -> Driver:
        lost, applied = ~jnp.isfinite(given.x), jnp.where(jnp.isnan(given.applied), driver.u, given.applied)
        return updated(driver, given.cost, jnp.where(lost, driver.x, given.x), lost, applied, given.outlook)

    def refusal(driver: Driver, given: Given) -> Int[Array, ""]:
        bad = _spoilt((given.cost, given.outlook), (defaults.cost, defaults.outlook)) | jnp.isinf(given.applied).any()
        return bad * NOT_FINITE | (0 if endless else (driver.t >= setup.horizon) * PAST_HORIZON)

    first, given = eqx.filter_eval_shape(begin, defaults), _named_arrays(defaults, _given_name)
    endless = _is_endless(first, lambda horizon: eqx.filter_eval_shape(begin, defaults, horizon))
    state = _named_arrays(first, lambda path: path[0].name if len(path) == 1 and path[0].name != "state" else "own")
    fields = [f"state->{name}" for name in state]

    def stage(function: Callable[[Driver, Given], PyTree], writes: list[str] = fields) -> Stage:
        def flat(*arrays: Array) -> list[Array]:
            found = function(*_filled((first, defaults), arrays))
            if isinstance(found, Driver):
                _require_same_form(found, first)
            return [x if isinstance(found, Driver) else x.astype(jnp.int32) for x in packed(found)[0]]

        jaxpr = jax.make_jaxpr(flat)(*state.values(), *given.values())
        if jaxpr.effects:
            raise Unsupported("it calls back to Python, as jax.debug.print and io_callback do")
        return Stage(program_of(pruned(jaxpr)), [*fields, *(f"given->{name}" for name in given)], writes)

    stages = {
        "begin": stage(lambda _, given: begin(given)),
        "update": stage(update),
        "replan": stage(lambda driver, _: replanned(driver)),
        "act": stage(lambda driver, _: acted(driver)),
        "report": stage(lambda driver, _: driver.status, ["state->status"]),
        "check_start": stage(
            lambda _, given: _spoilt(given.outlook, defaults.outlook) * NOT_FINITE, ["state->refusal"]
        ),
        "check": stage(refusal, ["state->refusal"]),
    }
    constants = _constant_fields(stages["begin"], [stages[name] for name in ("update", "replan", "act")])
    kept = {name: x for name, x in zip(state, stages["begin"].program.outputs, strict=True)}
    kept = {name: x for name, x in kept.items() if f"state->{name}" not in constants}
    stages = {name: _with_constants(each, constants) for name, each in stages.items()}
    paths = [path for path, leaf in jax.tree.leaves_with_path(defaults) if _is_array(leaf)]
    return TracedStep(stages, kept, {name: np.asarray(x) for name, x in given.items()}, paths, endless)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _named_arrays(tree: PyTree, name_of: Callable[[tuple], str]) -> dict[str, Any]:
    """The arrays under names that are distinct C identifiers."""
    found: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if _is_array(leaf):
            stem = "_".join(re.findall("[A-Za-z0-9]+", name_of(path)))
            names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
            found[next(name for name in names if name not in found)] = leaf
    return found


def _given_name(path: tuple) -> str:
    """`x`, `target`, `params_aim`, `outlook_target` or `outlook_disturbances`, say."""
    text = re.sub(r"^\.cost\b|(?<=^\.outlook)\.costs\b", "", jax.tree_util.keystr(path))
    if found := re.match(r"(\.outlook)?\.fn\b", text):  # sums and multiples of costs bury their arrays deeply
        return found[0] + re.sub(r"\[(<flat index )?\d+>?\]|\.(fn|references)\b", "", text[found.end() :])
    return text


def _filled(tree: PyTree, arrays: tuple) -> PyTree:
    rest = iter(arrays)
    return jax.tree.map(lambda leaf: next(rest) if _is_array(leaf) else leaf, tree)


def _spoilt(given: PyTree, defaults: PyTree) -> Array:
    """Whether a field is not finite, although its default is. A comfort band, say, may be open at one end."""
    pairs = zip(packed(given)[0], packed(defaults)[0], strict=True)
    return ~jnp.array([True, *(jnp.isfinite(x).all() for x, usual in pairs if np.isfinite(usual).all())]).all()


def _form(driver: Driver) -> tuple:
    leaves, layout = jax.tree.flatten(driver.state)
    return layout, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _require_same_form(driver: Driver, first: Driver) -> None:
    if _form(driver) != _form(first):
        raise Unsupported("its state changes its structure, its shapes or its types from step to step")


def _is_endless(first: Driver, begin: Callable[[int], Driver]) -> bool:
    """Whether the state has the same shapes for a far longer horizon."""
    try:
        return _form(begin(2 * first.horizon + 1024))[1] == _form(first)[1]
    except (ValueError, TypeError, AssertionError):  # the controller holds something as long as this horizon
        return False


def _constant_fields(begin: Stage, later: list[Stage]) -> dict[str, Any]:
    """The numbers in each field that no reading decides and no step changes, such as a gain. They need no RAM."""
    first, changing = begin.program, varying(begin.program, [True] * len(begin.reads))
    fixed = {
        field: first.outputs[place]
        for place, field in enumerate(begin.writes)
        if first.outputs[place] not in changing
        and all(each.program.outputs[place] is each.program.inputs[place] for each in later)
        and field != "state->u"
    }
    return dict(zip(fixed, evaluated(first._replace(outputs=list(fixed.values()))), strict=True))


def _with_constants(stage: Stage, constants: dict[str, Any]) -> Stage:
    program = stage.program
    reads, writes = (
        dict(zip(*pair, strict=True)) for pair in ((stage.reads, program.inputs), (stage.writes, program.outputs))
    )
    known = program.constants | {reads.pop(field): numbers for field, numbers in constants.items()}
    writes = {field: x for field, x in writes.items() if field not in constants}
    program = needed_for(list(writes.values()), program._replace(inputs=list(reads.values()), constants=known))
    return Stage(program, list(reads), list(writes))
